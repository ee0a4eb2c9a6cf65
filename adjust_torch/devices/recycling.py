"""Large temporaries of the CPU, used again. Clearing a fresh page takes the system as long as a sum."""

import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from numpy.typing import NDArray

Block = NDArray[np.uint8]

_MOST_BLOCKS, _MOST_BYTES = 8, 2**28
_spare: ContextVar[deque[Block] | None] = ContextVar("spare", default=None)


@contextmanager
def recycling() -> Iterator[None]:
    """Until it ends, this thread keeps a few of the blocks that it has `allocated` and dropped."""
    token = _spare.set(deque(maxlen=_MOST_BLOCKS))
    try:
        yield
    finally:
        _spare.reset(token)


def allocated(size: int) -> Block:
    """So many bytes, with any content."""
    if (spare := _spare.get()) is None:
        return np.empty(size, np.uint8)
    for _ in range(len(spare)):
        if len(block := spare.pop()) == size:
            break
        spare.appendleft(block)
    else:
        block = np.empty(size, np.uint8)
    weakref.finalize(handle := block[:], _returned, weakref.ref(spare), block)
    return handle


def _returned(to: weakref.ref[deque[Block]], block: Block) -> None:
    if (spare := to()) is not None and len(block) + sum(map(len, list(spare))) <= _MOST_BYTES:
        spare.append(block)
