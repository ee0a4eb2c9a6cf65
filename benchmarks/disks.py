"""Whole solves against ASTRA's CPU projector: `python -m benchmarks.disks [--help]`."""

import argparse
import json
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import adjust_torch as adj
from adjust_torch.cli.config import compose_config
from adjust_torch.cli.stages import load, score, solve
from benchmarks.common import hardware, interleaved, markdown_table, measure_python
from benchmarks.projectors_cases import Case, astra_pass

PASS = Case("parallel", 512, 180, 8)
_DISKS = ("+experiment=disks",)
_DATASHEET = ("+experiment=photon_counting", "size=256", "data.flaws=null", "data.slabs=[]")
_WIDE_BINS = (*_DATASHEET, "scanner.uncertainty=0")


@dataclass
class Call:
    """A warm `reconstruct` of a scan that is simulated once."""

    words: Sequence[str]
    result: adj.Result = field(init=False)

    def __post_init__(self) -> None:
        self.config = compose_config("device=cpu", *self.words)
        self.inputs = load(self.config)

    def __call__(self) -> None:
        self.result = solve(self.config, self.inputs)

    def outcome(self) -> list[object]:
        result, scores = self.result, score(self.config, self.inputs, self.result)
        assert scores is not None
        quality = f"{scores.psnr:.2f} / {scores.ssim:.4f}"
        return [result.history["iteration"][-1], quality, " ".join(sorted(result.materials)), ""]


@dataclass
class Command:
    """From the start of Python to the written report."""

    words: Sequence[str]
    peak: int = 0
    summary: dict = field(default_factory=dict)

    def __call__(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            _, peak = measure_python(
                "-m", "adjust_torch.run", "device=cpu", *self.words, f"output_dir={folder}"
            )
            self.peak = max(self.peak, peak)
            self.summary = json.loads((Path(folder) / "summary.json").read_text())

    def outcome(self) -> list[object]:
        summary = self.summary
        quality, names = (
            f"{summary['psnr']:.2f} / {summary['ssim']:.4f}",
            " ".join(sorted(summary["materials"])),
        )
        return [summary["iterations"], quality, names, f"{self.peak / 1e9:.2f}"]


ROWS: dict[str, tuple[str, type[Call] | type[Command], Sequence[str]]] = {
    "disks": ("Disks, `reconstruct`", Call, _DISKS),
    "command": ("Disks, whole command", Command, _DISKS),
    "noise": ("Disks with 20% noise, `reconstruct`", Call, (*_DISKS, "noise.gaussian_percent=20")),
    "wide-bins": ("256², 8 wide bins, exact response, named among 14", Call, _WIDE_BINS),
    "datasheet": ("The same, fitting an uncertain scanner too", Call, _DATASHEET),
    "volume": ("Shepp-Logan 3D, whole command", Command, ("+experiment=shepp_logan_3d",)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument(
        "--rounds", type=int, default=3, help="each times every row once, after one to warm up"
    )
    parser.add_argument("words", nargs="*", help="for every row, as solver.tolerance=1e-4")
    arguments = parser.parse_args()
    jobs = {name: kind([*words, *arguments.words]) for name, kind, words in map(ROWS.get, arguments.rows)}
    # The volume is there for its memory, which one run shows.
    volume = jobs.pop(ROWS["volume"][0], None)

    yardstick = "ASTRA pass"
    contenders: dict[str, Callable[[], object]] = {yardstick: astra_pass(PASS)} | jobs
    seconds = interleaved(contenders, arguments.rounds)
    rows = [[yardstick, seconds[yardstick], 1, *[""] * 4]]
    rows += [
        [name, seconds[name], seconds[name] / seconds[yardstick], *job.outcome()]
        for name, job in jobs.items()
    ]
    if volume is not None:
        volume()
        rows.append([ROWS["volume"][0], "", "", *volume.outcome()])
    header = ["", "seconds", "ASTRA passes", "iterations", "PSNR / SSIM", "materials", "peak GB"]
    print(f"{hardware()}; median (lowest–highest) of {arguments.rounds} rounds\n")
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()
