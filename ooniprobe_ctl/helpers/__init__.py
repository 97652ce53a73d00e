"""ooni-helpers: the bouncer, the collector and the test helpers that a probe talks to."""

__all__: list[str] = []
