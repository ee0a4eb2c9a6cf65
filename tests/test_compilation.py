import importlib.util
import re
import sys
from pathlib import Path

import numba
import pytest

import adjust_torch

SOURCE = "from adjust_torch.devices.compilation import compiled\n@compiled\ndef twice(x):\n    return 2 * x\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Gives the kernel as a new process would find it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "kernel.py").write_text(SOURCE)

    def load():
        spec = importlib.util.spec_from_file_location("kernel", tmp_path / "kernel.py")
        monkeypatch.setitem(sys.modules, "kernel", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        return module.twice

    return load


def zeroed_code(content):
    start = re.search(b"ELF|\xcf\xfa\xed\xfe|\\.text", content).end()
    return content[:start] + bytes(200) + content[start + 200 :]


@pytest.mark.parametrize(
    ("pattern", "damage"), [("*.nbi", lambda _: b""), ("*.nbc", lambda old: old[:99]), ("*.nbc", zeroed_code)]
)
def test_a_damaged_cache_mends_itself(pattern, damage, load, tmp_path):
    load()(1)
    (path,) = tmp_path.rglob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    first, second = load(), load()
    assert first(21) == 42 and not first.stats.cache_hits
    assert second(21) == 42 and second.stats.cache_hits


@pytest.mark.parametrize("is_lost_later", [False, True])
def test_a_kernel_needs_no_folder_for_its_cache(is_lost_later, load, tmp_path, monkeypatch):
    # A file in a folder's place stops even the superuser.
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(tmp_path / "kernel.py"))
    if is_lost_later:
        kernel = load()
        (tmp_path / "__pycache__").rename(tmp_path / "gone")
    (tmp_path / "__pycache__").touch()
    assert (kernel if is_lost_later else load())(21) == 42


def test_no_kernel_goes_round_the_decorator():
    package = Path(adjust_torch.__file__).parent
    users = [
        path.name for path in package.rglob("*.py") if re.search(r"njit|numba\.jit", path.read_text("utf-8"))
    ]
    assert users == ["compilation.py"]
