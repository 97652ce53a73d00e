"""Daemons that tell peers where to find each other."""

__all__: list[str] = []
