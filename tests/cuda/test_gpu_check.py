"""`adjust-gpu-check`, with the CPU's projector and made-up differences in the place of a GPU's."""

import pytest
import torch

from adjust_torch.cli.gpu_check import main
from adjust_torch.diagnostics import gpu_page
from adjust_torch.projectors.cpu import CpuBackend
from adjust_torch.projectors.triton_backend import TritonBackend


def rows_of(text, first):
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines()]
    return [row[1:] for row in rows if row and row[0].startswith(first)]


def test_the_page_names_what_fails_and_goes_on(monkeypatch, tmp_path, capsys):
    def broken(_):
        raise RuntimeError("illegal | address\nand more")

    checks = {
        "sound": lambda _: 1e-7,
        "wrong": lambda _: 0.5,
        "not a number": lambda _: torch.nan,
        "broken": broken,
    }
    monkeypatch.setattr(gpu_page, "checks", lambda: checks)
    monkeypatch.setattr(gpu_page, "triton_fault", lambda _: None)
    monkeypatch.setattr(gpu_page, "_SECONDS_EACH", 0)
    monkeypatch.setattr(TritonBackend, "forward", lambda self, x: CpuBackend(self._geometry).forward(x))
    monkeypatch.setattr(  # Wrong for a cone alone.
        TritonBackend, "adjoint", lambda self, y: CpuBackend(self._geometry).adjoint(y) * (y.ndim - 2)
    )
    path = tmp_path / "page.md"
    assert main(["--device", "cpu", "--size", "32", "--views", "20", "--output", str(path)]) == 1
    text = path.read_text(encoding="utf-8")
    assert text in capsys.readouterr().out
    assert rows_of(text, "sound") == [["1.0e-07", "yes"]]
    assert rows_of(text, "broken") == [["", "**no**: RuntimeError: illegal / address"]]
    cpu, triton, *_ = rows_of(text, "fan")
    assert cpu[1] and triton[1] and triton[-1] == "yes"
    assert [row[-1] for row in rows_of(text, "cpu")] == ["", "yes"]
    assert text.endswith("Failed: wrong; not a number; broken; triton on cone.\n")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "cannot be used"),
        (["--output", "kept.md"], "--overwrite"),
        (["--device", "cpu", "--output", "no/a.md"], "Cannot write"),
    ],
)
def test_it_says_at_once_why_it_cannot_start(monkeypatch, tmp_path, capsys, words, cause):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "kept.md").write_text("mine")
    assert main(words) == 2 and cause in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
