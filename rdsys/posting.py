"""What a token may post, and into which pool it goes."""

from collections.abc import Sequence

from msgspec.structs import replace

from daemonkit.errors import HttpError, quoted
from rdsys.assigning import Applicant, Assigner
from rdsys.config import BackendConfig
from rdsys.entries import has_private_address
from rdsys.inventory import Inventory
from rdsys.records import EVERYONE, Post, make_post, post_key, subject_of
from rdsys.resources import TBLINK, Bridge, Resource
from rdsys.store import Tables

MAX_POSTS_PER_OWNER = 50_000
MAX_POSTS_PER_BRIDGE = 64

_DEFAULT_PUBLISHERS = {TBLINK: ["gettor"]}


class Posting:
    """One request's resources. Making it and storing it both raise HttpError if any may not be posted."""

    def __init__(self, inventory: Inventory, names: Sequence[str], resources: Sequence[Resource]) -> None:
        self._inventory, self._config, self._names = inventory, inventory.config, names
        self._owned: list[tuple[Resource, str]] = []
        for index, resource in enumerate(resources):
            try:
                self._owned.append(self._check(resource))
            except HttpError as error:
                raise HttpError(error.status, f"resource {index}: {error.message}") from None

    def _check(self, resource: Resource) -> tuple[Resource, str]:
        if resource.type not in self._config.resources:
            raise HttpError(400, f"the type {quoted(resource.type)} is not in this backend's config")
        owner = _owner(self._config, self._names, resource)
        if not isinstance(resource, Bridge):
            return resource, owner
        if has_private_address(resource, self._config):
            raise HttpError(400, "the address is private")
        if resource.fingerprint in self._inventory.reading.listings:
            raise HttpError(409, "a post cannot replace a bridge from the authority")
        return replace(resource, distribution=_wish(resource), last_passed=None), owner

    def store(self, tables: Tables, now: float) -> None:
        stored = tables.records_of([subject_of(resource) for resource, _ in self._owned], now)
        held: dict[str, dict[str, str]] = {}
        for record in stored.values():
            if isinstance(record, Post):
                held.setdefault(record.subject, {})[record.key] = record.owner
        totals = self._inventory.posts_by_owner.copy()
        for index, (resource, owner) in enumerate(self._owned):
            owners, key = held.setdefault(subject_of(resource), {}), post_key(resource)
            if any(other != owner for other in owners.values()):
                raise HttpError(409, f"resource {index}: another distributor has posted this one")
            totals[owner] += key not in owners
            owners[key] = owner
            if totals[owner] > MAX_POSTS_PER_OWNER or len(owners) > MAX_POSTS_PER_BRIDGE:
                raise HttpError(
                    429,
                    f"resource {index}: the limit is {MAX_POSTS_PER_OWNER:,} live posts for a token, "
                    f"and {MAX_POSTS_PER_BRIDGE} for a bridge",
                )
        tables.put(place_posts(tables, self._config, self._owned, now))


def _wish(resource: Resource) -> str:
    return resource.distribution if isinstance(resource, Bridge) and resource.distribution != "any" else ""


def _owner(config: BackendConfig, names: Sequence[str], resource: Resource) -> str:
    kind, rule, wish = resource.type, config.resources[resource.type], _wish(resource)
    if any(name in names for name in (_DEFAULT_PUBLISHERS | config.publishers).get(kind, ())):
        if wish not in ("", "none", *config.distribution_proportions):
            raise HttpError(400, f"the distribution {quoted(wish)} is not a pool")
        return EVERYONE
    if rule.unpartitioned:
        raise HttpError(403, f"only a publisher may post the type {kind}, which every distributor gets")
    own = wish if wish in names else names[0]
    if wish not in ("", "none", own):
        raise HttpError(403, "this token may post only into the pool of its own name")
    if not rule.admits(own):
        raise HttpError(403, f"the pool {quoted(own)} does not take the type {kind}")
    return own


def place_posts(
    tables: Tables, config: BackendConfig, owned: Sequence[tuple[Resource, str]], now: float
) -> list[Post]:
    """A distributor's post goes into its own pool. A publisher's is split like the authority's bridges."""
    assigner = Assigner(config)
    applicants = [
        Applicant(resource.fingerprint, resource.address, resource.distribution, (resource.type,))
        for resource, owner in owned
        if owner == EVERYONE and isinstance(resource, Bridge) and resource.distribution != "none"
    ]
    assigned = assigner.assign(tables, applicants)

    def pool_of(resource: Resource, owner: str) -> str:
        if owner != EVERYONE or config.resources[resource.type].unpartitioned:
            return owner
        if isinstance(resource, Bridge):
            return assigned.get(resource.fingerprint, "")
        return assigner.draw(tables, resource.identity, (TBLINK,))

    return [make_post(resource, owner, pool_of(resource, owner), now) for resource, owner in owned]
