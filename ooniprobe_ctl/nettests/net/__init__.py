"""DNS, TCP, TLS and HTTP, done step by step so that each step can be recorded."""

__all__: list[str] = []
