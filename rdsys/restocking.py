"""Turns changes to entries into new shelves, and the diffs that lead to them."""

from collections.abc import Iterable, Mapping

from msgspec.structs import replace

from rdsys.entries import Entry, Trust
from rdsys.resources import Bridge, Resource
from rdsys.shelves import Batch, Shelf, ShelfDiff, ShelfKey


class _ShelfEdit:
    """A copy of a shelf, because readers may still be part of the way through the old one."""

    def __init__(self, shelf: Shelf) -> None:
        self.working = dict.fromkeys(shelf.working.resources)
        self.not_working = dict.fromkeys(shelf.not_working.resources)
        self.new: list[Resource] = []
        self.changed: list[Resource] = []
        self.gone: list[Resource] = []
        self.retested: list[Resource] = []


class Restock:
    def __init__(self, shelves: Mapping[ShelfKey, Shelf]) -> None:
        self._shelves = shelves
        self._edits: dict[ShelfKey, _ShelfEdit] = {}

    def _edit(self, entry: Entry) -> _ShelfEdit:
        key = entry.pool, entry.resource.type
        if key not in self._edits:
            self._edits[key] = _ShelfEdit(self._shelves.get(key) or Shelf())
        return self._edits[key]

    def replace(self, old: Iterable[Entry], old_trust: Trust, new: Iterable[Entry], trust: Trust) -> None:
        offered: dict[tuple[str, str], Entry] = {}
        for entry in old:
            if entry.withheld is None and old_trust.reason(entry):
                del self._edit(entry).not_working[entry.resource]
            elif entry.withheld is None:
                offered[entry.pool, entry.resource.identity] = entry
        for entry in new:
            if entry.withheld is None and trust.reason(entry):
                self._edit(entry).not_working[entry.resource] = None
            elif entry.withheld is None:
                self._offer(
                    entry, offered.pop((entry.pool, entry.resource.identity), None) if offered else None
                )
        for entry in offered.values():
            edit = self._edit(entry)
            del edit.working[entry.resource]
            edit.gone.append(entry.resource)

    def _offer(self, entry: Entry, earlier: Entry | None) -> None:
        resource = entry.resource
        if earlier is not None and earlier.resource == resource:
            return
        edit = self._edit(entry)
        edit.working[resource] = None
        if earlier is None:
            edit.new.append(resource)
            return
        old = earlier.resource
        del edit.working[old]
        if isinstance(old, Bridge) and isinstance(resource, Bridge):
            old = replace(old, last_passed=resource.last_passed)
        (edit.retested if old == resource else edit.changed).append(resource)

    def finish(self) -> tuple[dict[ShelfKey, Shelf], dict[ShelfKey, ShelfDiff]]:
        shelves, diffs = dict(self._shelves), {}
        for key, edit in self._edits.items():
            shelves[key] = Shelf(Batch(edit.working), Batch(edit.not_working))
            diffs[key] = ShelfDiff(*map(Batch, (edit.new, edit.changed, edit.gone, edit.retested)))
        return shelves, diffs
