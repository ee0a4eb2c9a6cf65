import platform
import subprocess
import sys

import pytest

# Each large block is followed by a small one that stays, so a heap cannot shrink when the large ones go.
PROGRAM = """
import sys
from adjust_torch.cli.allocator import return_large_arrays
if sys.argv[1] == "on":
    return_large_arrays()
def resident():
    return int(open("/proc/self/statm").read().split()[1])
bytearray(21 << 20)
before = resident()
pairs = [(b"x" * (20 << 20), b"y" * (1 << 20)) for _ in range(5)]
most, pairs = resident(), [small for _, small in pairs]
print((resident() - before) / (most - before))
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the settings are glibc's")
def test_large_arrays_go_back_to_the_system(monkeypatch):
    monkeypatch.delenv("MALLOC_MMAP_THRESHOLD_", raising=False)
    on, off = (
        float(subprocess.check_output([sys.executable, "-c", PROGRAM, word])) for word in ("on", "off")
    )
    assert on < 0.2 and off > 0.7
