"""How large a scan may be, and how much memory is free. Both are checked before any bulk is read."""

from contextlib import suppress
from pathlib import Path

import psutil

from adjust_torch.errors import InputError

GB = 1e9
# Far above any scanner's; a larger number means that the axes or a header are wrong.
LONGEST_AXES = {"channels": 16_384, "rows": 65_536, "views": 1_000_000, "detectors": 131_072}
MOST_FILES = 200_000
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def free_memory() -> tuple[float, str]:
    """The bytes that this process can still take, and a clause that names the tightest limit."""
    process = psutil.Process()
    taken = process.memory_info()
    limits = [(psutil.virtual_memory().available, "the machine's free memory is")]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # No container, or one without a limit.
            limits.append((int(Path(path).read_text()) - taken.rss, "the container's limit leaves"))
    if (
        hasattr(psutil, "RLIMIT_AS")
        and (space := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY
    ):
        limits.append((space - taken.vms, "the limit on address space (ulimit -v) leaves"))
    left, place = min(limits)
    return max(left, 0), f"{place} {max(left, 0) / GB:.3g} GB"


def require_memory(needed: float, task: str, advice: str) -> None:
    """Refuse `task`, such as "Reading scan.mat", unless `needed` bytes are free."""
    # Asking takes longer than a small read.
    if needed < 0.05 * GB:
        return
    left, limit = free_memory()
    if needed > left:
        raise InputError(f"{task} needs about {needed / GB:.3g} GB, but {limit}. {advice}")


def check_lengths(lengths: dict[str, int], name: str) -> None:
    for axis, length in lengths.items():
        if length > LONGEST_AXES[axis]:
            raise InputError(
                f"{name} has {length:,} {axis}, but at most {LONGEST_AXES[axis]:,} are read. "
                "Check data.axes, or bin the scan."
            )
