"""What runs have measured, as it is kept on disk."""

__all__: list[str] = []
