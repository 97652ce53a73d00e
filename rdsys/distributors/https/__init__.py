"""The web page that gives bridge lines and a QR code."""

__all__: list[str] = []
