"""Time the projectors beside other libraries: `python -m benchmarks.projectors`.

Each sweep varies one thing from a base case, on every back end and device that can run it. A sweep given
no values is left out, as in `--channels`.
"""

import argparse
import sys
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path

from adjust_torch.devices import resolve_device
from adjust_torch.errors import InputError
from benchmarks.common import hardware
from benchmarks.projectors_cases import BACKENDS, BEAMS, Case, timings_of
from benchmarks.projectors_report import Measurements, plot, tables


def main(arguments: Sequence[str] | None = None) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    base = Case("parallel", *options.base)
    sweeps = _sweeps(base, options)
    try:
        devices = list(dict.fromkeys(map(resolve_device, options.devices)))
        options.output.mkdir(parents=True, exist_ok=True)
    except (InputError, OSError) as error:
        parser.error(str(error))
    if not sweeps:
        parser.error("every sweep is empty; give at least one a value")

    seconds = {}
    cases = dict.fromkeys(case for sweep in sweeps.values() for case in sweep)
    for case, device in product(cases, devices):
        print(f"{case} on {device}", file=sys.stderr)
        if found := timings_of(case, options.backends, device, options.rounds, options.budget):
            seconds[case, str(device)] = found
    names = "; ".join(map(hardware, [device for device in devices if device.type == "cuda"] or devices))
    run = Measurements(names, base, sweeps, seconds)
    (options.output / "projectors.md").write_text(tables(run), encoding="utf-8")
    plot(run, options.output / "projectors.png")
    print(f"{tables(run)}\nWrote projectors.md and projectors.png to {options.output}")


def _sweeps(base: Case, options: argparse.Namespace) -> dict[str, list[Case]]:
    beams = [replace(base, beam=beam) for beam in options.beams]
    sweeps = {  # Those that share the base's geometry come first, so that its CSR matrix is built once.
        "maps": [replace(base, maps=maps) for maps in sorted(options.maps)],
        "size": [replace(base, size=size) for size in sorted(options.sizes)],
        "views": [replace(base, views=views) for views in sorted(options.views)],
        "beam": [case if case.ndim == 2 else replace(case, size=max(2, base.size // 4)) for case in beams],
        "channels": [replace(base, channels=channels) for channels in sorted(options.channels)],
    }
    return {field: cases for field, cases in sweeps.items() if cases}


def _parser() -> argparse.ArgumentParser:
    def count(text: str) -> int:
        if int(text) < 1:
            raise ValueError
        return int(text)

    parser = argparse.ArgumentParser(
        "python -m benchmarks.projectors",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add(
        "--base",
        type=count,
        nargs=3,
        default=[512, 180, 8],
        metavar=("SIZE", "VIEWS", "MAPS"),
        help="base case",
    )
    add("--sizes", type=count, nargs="*", default=[256, 512, 1024], help="pixels a side")
    add("--views", type=count, nargs="*", default=[60, 180, 360], help="view counts")
    add("--maps", type=count, nargs="*", default=[1, 3, 8, 16], help="map counts")
    add("--beams", choices=BEAMS, nargs="*", default=BEAMS, help="3D grids have a quarter of the side")
    add("--channels", type=count, nargs="*", default=[50, 100, 200], help="times a whole reconstruct")
    add("--backends", choices=BACKENDS, nargs="+", default=BACKENDS, help="those not installed are left out")
    add("--devices", nargs="+", default=["cpu", "auto"], help="cpu, cuda, cuda:1 or auto")
    add("--rounds", type=count, default=5, help="turns that each back end takes")
    add("--budget", type=float, default=1.0, help="least seconds for each back end and case, over all rounds")
    add("--output", type=Path, default=Path("outputs/benchmarks"), help="folder for the table and the plot")
    return parser


if __name__ == "__main__":
    main()
