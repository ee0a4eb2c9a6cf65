"""How the command's process gets its memory. A library has no right to set this; a program has."""

import ctypes
import os
import sys
from pathlib import Path

# glibc's numbers for the two settings.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_LARGE_ARRAY, _KEPT_FREE = 9 << 20, 32 << 20


def return_large_arrays() -> None:
    """Give each large array pages of its own, which go back to the system with it. Call before torch loads.

    Otherwise glibc keeps arrays of up to 32 MB on a heap whose holes can double the solver's memory. Huge
    pages make up for the time that fresh ones cost. The user's own settings in the environment come first.
    """
    if sys.platform != "linux" or "MALLOC_MMAP_THRESHOLD_" in os.environ:
        return
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_MMAP_THRESHOLD, _LARGE_ARRAY)
        mallopt(_TRIM_THRESHOLD, _KEPT_FREE)
    if Path("/sys/kernel/mm/transparent_hugepage").exists():
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
