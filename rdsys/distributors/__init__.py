"""The programs that hand bridges to people, and the rotation that they share."""

__all__: list[str] = []
