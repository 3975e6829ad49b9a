"""Strategies for what a store can hold, rich in the signs that the formats give a meaning to."""

from hypothesis import strategies as st

TEXT = (
    st.text(max_size=6)
    | st.text("=+-@'\";,|\t\r\n \0a1\uff1d\ufeff", max_size=6)
    | st.sampled_from(["_key", "_value", "sep=;"])
)
KEYS = TEXT.filter(bool)
VALUES = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-(10**30), 10**30)
    | st.floats(allow_nan=False, allow_infinity=False)
    | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
    max_leaves=8,
)
STORES = st.dictionaries(KEYS, VALUES, max_size=5)
