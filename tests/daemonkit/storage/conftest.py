from tests.support.postgres import engine, postgres  # noqa: F401
