"""Input for the fuzz tests."""

from hypothesis import strategies as st

from tests.routing.ipfs.samples import CID, TCP, peer_key

_FIELDS = ["Protocol", "Protocols", "Schema", "ID", "Addrs", "Keys", "Payload", "Timestamp", "AdvisoryTTL"]
_WORDS = ["bitswap", "peer", "filecoin-graphsync-v1", "\ud800", "", CID, TCP, peer_key(1).peer_id]

_texts = st.sampled_from(_WORDS) | st.text(max_size=8)
json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | _texts,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(_texts, inner, max_size=3),
    max_leaves=6,
)
record_fields = st.dictionaries(st.sampled_from(_FIELDS) | _texts, _texts | json_values, max_size=4)


@st.composite
def mutations(draw, valid):
    """``valid``, bytes or text, with up to three short stretches replaced."""
    pieces = st.binary(max_size=4) if isinstance(valid, bytes) else st.text(max_size=4)
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(valid)))
        valid = valid[:start] + draw(pieces) + valid[start + draw(st.integers(0, 4)) :]
    return valid
