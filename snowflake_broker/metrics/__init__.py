"""What the broker counts, and how it publishes that without exposing anyone."""

__all__: list[str] = []
