"""Why a router, or its client, refuses something."""

from daemonkit.errors import HttpError


class Malformed(HttpError, ValueError):
    """Something does not have the form that the specification gives it, or exceeds a limit."""

    def __init__(self, message: str) -> None:
        super().__init__(422, message)


class BadSignature(HttpError, ValueError):
    """An announcement was not signed by the peer that it names."""

    def __init__(self, message: str) -> None:
        super().__init__(403, message)


class InvalidRecord(HttpError, ValueError):
    """An IPNS record is malformed, wrongly signed or expired."""

    def __init__(self, message: str) -> None:
        super().__init__(400, f"invalid IPNS record: {message}")
