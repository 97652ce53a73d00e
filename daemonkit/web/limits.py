"""The limits that apply to every HTTP connection."""

from dataclasses import dataclass

DEFAULT_BODY_BYTES = 16 * 1024


@dataclass(frozen=True, slots=True)
class Limits:
    connections: int = 50_000
    header_bytes: int = 32 * 1024
    header_count: int = 100
    pipelined_requests: int = 128
    # For all the bodies that are still arriving, together.
    buffered_body_bytes: int = 128 * 2**20
    header_seconds: int = 10
    body_seconds: int = 30
    idle_seconds: int = 120
    # How long a peer may leave our output unread.
    stalled_seconds: int = 60
    # Closing with input unread sends a reset, which can destroy an error reply on its way.
    linger_seconds: int = 2
