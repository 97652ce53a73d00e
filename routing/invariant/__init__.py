"""The Invariant broker, which maps server ids to URLs, and what its clients and servers need."""

from routing.invariant.client import BrokerClient, BrokerError
from routing.invariant.membership import Membership
from routing.invariant.messages import Location, Receipt, new_id
from routing.invariant.tokens import InvalidToken, Token, TokenVerifier

__all__ = [
    "BrokerClient",
    "BrokerError",
    "InvalidToken",
    "Location",
    "Membership",
    "Receipt",
    "Token",
    "TokenVerifier",
    "new_id",
]
