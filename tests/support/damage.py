"""Damaged copies of good input, for parsers that may only raise their declared error."""

from hypothesis import strategies as st


@st.composite
def damaged(draw, data: bytes):
    """`data` with one to three short stretches replaced, removed or inserted, or cut short."""
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(data)))
        end = start + draw(st.sampled_from([0, 1, 1, 1, 2, 8, len(data)]))
        data = data[:start] + draw(st.binary(max_size=3)) + data[end:]
    return data
