"""The one decorator through which CPU kernels are compiled. Their cache on disk saves time, and no more."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from numba import njit
from numba.core import caching, serialize


def compiled(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """`@compiled`, or `@compiled(fastmath=True)` with more of numba's options. The kernel releases the GIL.

    The cache watches only the kernel's own file. After a change to what it uses from another, delete the
    `__pycache__` beside it.
    """
    if function is None:
        return partial(compiled, **options)
    kernel: Any = njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError, OSError):  # No folder can be written to, so every process compiles.
        kernel._cache = _ForgivingCache(function)
    return kernel


class _Checksummed(caching.CompileResultCacheImpl):
    """Damaged machine code would crash the process rather than raise an error."""

    def reduce(self, result: Any) -> tuple[bytes, bytes]:
        content = serialize.dumps(super().reduce(result))
        return hashlib.sha256(content).digest(), content

    def rebuild(self, context: Any, stored: tuple[bytes, bytes]) -> Any:
        checksum, content = stored
        is_sound = hashlib.sha256(content).digest() == checksum
        return super().rebuild(context, pickle.loads(content)) if is_sound else None


class _ForgivingCache(caching.FunctionCache):
    _impl_class = _Checksummed

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except (
            Exception
        ):  # A damaged pickle can fail in any way. An empty index lets the kernel be saved again.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):  # A full disk, or an index that is damaged and cannot be replaced.
            super().save_overload(signature, result)
