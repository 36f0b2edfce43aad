"""Outside input for the property tests."""

from hypothesis import strategies as st

AWKWARD = [
    '"',
    "\\",
    "\n",
    "\r\n",
    "\0",
    "\ud800",
    "é",
    "\u202e",
    " ",
    "__entity",
    "__extn",
    'User::"a"',
    "*",
]
TEXT = st.lists(st.sampled_from(AWKWARD) | st.text(max_size=4), max_size=4).map("".join)
SCALARS = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.sampled_from([2**63, -(2**63) - 1])
    | st.floats()
    | TEXT
)
JSON = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
    max_leaves=6,
)
