"""The shared database. Every module here but ``dialect`` needs psycopg."""

__all__: list[str] = []
