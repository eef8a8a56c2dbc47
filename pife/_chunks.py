"""Work through entities a slice at a time, so that temporary arrays stay small."""

from collections.abc import Iterator

_FLOATS_PER_CHUNK = 2**18


def chunks(n_items: int, floats_per_item: int, least: int = 1) -> Iterator[slice]:
    """Cover range(n_items) with slices that each hold about two megabytes, or `least` items."""
    step = max(least, _FLOATS_PER_CHUNK // max(1, floats_per_item))
    for start in range(0, n_items, step):
        yield slice(start, min(start + step, n_items))
