"""The draft's filters (``transfer``, ``transport``) and its successor's (``filter-…``)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from routing.ipfs import multiaddr
from routing.ipfs.records import (
    BITSWAP,
    DRAFT_NAMES,
    NEWER_NAMES,
    SIGNED,
    TRANSPORT_BITSWAP,
    Record,
    summarize,
    with_addresses,
)

UNKNOWN = "unknown"
_OTHER_NAMES = NEWER_NAMES | DRAFT_NAMES


def by_either_name(protocols: Iterable[str]) -> frozenset[str]:
    return frozenset(name for each in protocols for name in (each, _OTHER_NAMES.get(each, each)))


@dataclass(frozen=True)
class Filters:
    """A record must pass them all. An empty one lets everything pass."""

    transfer: frozenset[str]
    transport: frozenset[int]
    # The rest are in lower case.
    protocols: frozenset[str]
    wanted_addresses: frozenset[str]
    unwanted_addresses: frozenset[str]

    def narrow(self, kind: int, body: bytes) -> bytes | None:
        """The record with only the addresses that pass, or None if it is left out."""
        if kind == SIGNED and self._leaves_signed_records_alone:
            return body
        record = summarize(body)
        if not self._passes_protocols(
            [name for name in (record.Protocol, *(record.Protocols or ())) if name]
        ):
            return None
        if not self._judges_addresses:
            return body
        if not record.Addrs:
            return body if UNKNOWN in self.wanted_addresses and not self.transport else None
        kept = [address for address in record.Addrs if self._passes_address(address)]
        if len(kept) == len(record.Addrs):
            return body
        return with_addresses(body, kept) if kept else None

    @cached_property
    def _judges_addresses(self) -> bool:
        return bool(self.transport or self.wanted_addresses or self.unwanted_addresses)

    @cached_property
    def _leaves_signed_records_alone(self) -> bool:
        """True of the filter that Kubo sends with every lookup, which then needs no parsing."""
        return not self._judges_addresses and self._passes_protocols([BITSWAP, TRANSPORT_BITSWAP])

    def _passes_protocols(self, names: Sequence[str]) -> bool:
        if self.transfer and self.transfer.isdisjoint(names):
            return False
        return not self.protocols or not self.protocols.isdisjoint(map(str.lower, names or [UNKNOWN]))

    def _passes_address(self, text: str) -> bool:
        address = multiaddr.protocols_of(text)
        if not address.names:
            return UNKNOWN in self.wanted_addresses and not self.transport
        if self.transport and self.transport.isdisjoint(address.codes):
            return False
        if self.wanted_addresses and self.wanted_addresses.isdisjoint(address.names):
            return False
        return self.unwanted_addresses.isdisjoint(address.names)


def passing(records: Sequence[Record], filters: Filters | None) -> Sequence[Record]:
    if filters is None:
        return records
    return [Record(peer, kind, kept) for peer, kind, body in records if (kept := filters.narrow(kind, body))]
