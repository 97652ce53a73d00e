"""Several brokers acting as one, through Redis."""

__all__: list[str] = []
