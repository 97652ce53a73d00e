"""moat, the circumvention settings API that Tor Browser calls, and its client."""

from rdsys.distributors.moat.client import MoatClient
from rdsys.distributors.moat.messages import Advice, Bridges, MoatError, Setting

__all__ = ["Advice", "Bridges", "MoatClient", "MoatError", "Setting"]
