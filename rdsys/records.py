"""What the backend learns from others and stores. These classes are the stored format."""

from hashlib import sha256

from msgspec import Struct

from rdsys.resources import Bridge, Link, Resource

BRIDGE_POST_SECONDS = 3 * 3600
LINK_POST_SECONDS = 365 * 86400
# The owner of what a publisher posted, and the pool of an unpartitioned type.
EVERYONE = "*"


def pool_label(pool: str) -> str:
    return "all" if pool == EVERYONE else pool or "none"


def digest(text: str) -> str:
    """Stands in for a bridge line or a link, so that neither has to be stored or indexed."""
    return sha256(text.encode("utf-8", "replace")).hexdigest()[:32]


class Record(Struct, frozen=True, gc=False, omit_defaults=True, tag=str.lower, tag_field="kind"):
    """A later record replaces one with the same subject and key."""

    # A bridge's fingerprint, a link's digest, or `Share.SUBJECT`.
    subject: str
    key: str
    expires: float


class PostedBridge(Record, frozen=True):
    resource: Bridge
    owner: str
    pool: str


class PostedLink(Record, frozen=True):
    resource: Link
    owner: str
    pool: str


Post = PostedBridge | PostedLink


def subject_of(resource: Resource) -> str:
    return resource.fingerprint if isinstance(resource, Bridge) else digest(resource.identity)


def post_key(resource: Resource) -> str:
    return f"post {digest(resource.identity)}"


def make_post(resource: Resource, owner: str, pool: str, now: float) -> Post:
    subject, key = subject_of(resource), post_key(resource)
    if isinstance(resource, Bridge):
        return PostedBridge(subject, key, now + BRIDGE_POST_SECONDS, resource, owner, pool)
    lifetime = resource.custom_expiry / 1e9 if resource.custom_expiry else LINK_POST_SECONDS
    return PostedLink(subject, key, now + lifetime, resource, owner, pool)


class Result(Record, frozen=True):
    """One tester's last word on one bridge line. Its key is ``reach DIGEST`` or ``bandwidth DIGEST``."""

    asked_at: float
    tested_at: float
    functional: bool
    last_passed: int | None = None
    ratio: float | None = None
    error: str | None = None


class Complaint(Record, frozen=True):
    """The probes in a country that failed to reach a line. Its key is ``complaint DIGEST COUNTRY``."""

    country: str
    probes: tuple[str, ...]


class Slot(Struct, frozen=True, gc=False):
    fingerprint: str
    line_digest: str
    filled_at: float


class Share(Record, frozen=True):
    """The lines that one probe has been given. Its key is the digest of the probe's name."""

    SUBJECT = "probes"

    country: str
    slots: tuple[Slot, ...]


AnyRecord = PostedBridge | PostedLink | Result | Complaint | Share
