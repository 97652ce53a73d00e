"""The draft's filters (``transfer``, ``transport``) and its successor's (``filter-…``)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from routing.ipfs import multiaddr
from routing.ipfs.messages import ReadRecord
from routing.ipfs.records import DRAFT_NAMES, NEWER_NAMES, Record, summarize, with_addresses

UNKNOWN = "unknown"
_OTHER_NAMES = NEWER_NAMES | DRAFT_NAMES


def by_either_name(protocols: Iterable[str]) -> frozenset[str]:
    return frozenset(name for each in protocols for name in (each, _OTHER_NAMES.get(each, each)))


@dataclass(frozen=True, slots=True)
class Filters:
    """A record must pass them all. An empty one lets everything pass."""

    transfer: frozenset[str]
    transport: frozenset[int]
    # The rest are in lower case.
    protocols: frozenset[str]
    wanted_addresses: frozenset[str]
    unwanted_addresses: frozenset[str]

    def narrow(self, body: bytes) -> bytes | None:
        """The record with only the addresses that pass, or None if it is left out."""
        record = summarize(body)
        if not self._passes_protocols(record):
            return None
        if not (self.transport or self.wanted_addresses or self.unwanted_addresses):
            return body
        if not record.Addrs:
            return body if UNKNOWN in self.wanted_addresses and not self.transport else None
        kept = [address for address in record.Addrs if self._passes_address(address)]
        if len(kept) == len(record.Addrs):
            return body
        return with_addresses(body, kept) if kept else None

    def _passes_protocols(self, record: ReadRecord) -> bool:
        names = record.Protocols or []
        if record.Protocol:
            names.append(record.Protocol)
        if self.transfer and self.transfer.isdisjoint(names):
            return False
        return not self.protocols or not self.protocols.isdisjoint(map(str.lower, names or [UNKNOWN]))

    def _passes_address(self, text: str) -> bool:
        address = multiaddr.parse_if_valid(text)
        if address is None:
            return UNKNOWN in self.wanted_addresses and not self.transport
        if self.transport and self.transport.isdisjoint(address.codes):
            return False
        if self.wanted_addresses and self.wanted_addresses.isdisjoint(address.names):
            return False
        return self.unwanted_addresses.isdisjoint(address.names)


def passing(records: Sequence[Record], filters: Filters | None) -> Sequence[Record]:
    if filters is None:
        return records
    return [Record(peer, kind, kept) for peer, kind, body in records if (kept := filters.narrow(body))]
