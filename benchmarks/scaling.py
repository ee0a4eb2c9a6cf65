"""A cone-beam counting scan from the disk, and a tenth of it: `python -m benchmarks.scaling [--help]`."""

import argparse
import json
import math
import resource
import shutil
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import torch
from torch import Tensor

from adjust_torch import ConeBeam, FanBeam, Projector
from adjust_torch.geometry.slabs import Sight, cropped
from benchmarks.common import hardware, markdown_table, measure_python
from benchmarks.mouse import EDGES, MATERIALS, WIDTH, Mouse

# The source's distance from the axis in widths of the grid, which gives a cube a cone of 14 degrees.
_DISTANCE = 4
# The mouse fills this share of the slices, so that all rays through it reach the detector.
_FILLED = 0.85
_ROWS_AT_ONCE = 8
_HEADER = [
    "solver",
    "grid",
    "split",
    "iterations",
    "wall s",
    "CPU s",
    "peak GB",
    "iodine, mg/ml rms",
    "warnings",
    "cautions",
]


def line_integrals(mouse: Mouse, geometry: ConeBeam, sight: Sight, rows: range) -> Tensor:
    """Of the mouse's slice, repeated in the middle slices. Only rays near their ends need the cone."""
    depth, (_, *plane), half = geometry.shape[0], mouse.fine.shape, mouse.pixel / 2
    margin, seen = round(depth * (1 - _FILLED) / 2), sight.slices_seen(rows)
    crossed = range(max(seen.start, margin), min(seen.stop, depth - margin))
    if not crossed:
        return torch.zeros(len(mouse.fine), len(rows), *geometry.sinogram_shape[1:])
    if crossed != seen:
        finer = replace(geometry, shape=(depth, *plane), pixel_size=(mouse.pixel, half, half))
        return Projector(cropped(finer, crossed, rows))(mouse.fine[:, None].expand(-1, len(crossed), -1, -1))
    distances = {"source_origin": geometry.source_origin, "origin_detector": 0}
    sizes = {"pixel_size": half, "detector_spacing": mouse.pixel}
    fan = FanBeam(plane, geometry.angles, geometry.detector_shape[1], **distances, **sizes)
    heights = geometry.detector_positions(0)[rows.start : rows.stop, None, None]
    slant = np.hypot(1, heights / np.hypot(geometry.source_origin, geometry.detector_positions(1)))
    return Projector(fan)(mouse.fine)[:, None] * torch.from_numpy(slant).float()


def write_scan(path: Path, mouse: Mouse, shape: tuple[int, int, int], views: int) -> list[str]:
    """Counts in five bins, on a detector through the axis. Returns the words that solve it."""
    sizes = dict.fromkeys(("pixel_size", "detector_spacing"), mouse.pixel)
    angles, depth, generator = (
        np.arange(views) * 2 * np.pi / views,
        shape[0],
        torch.Generator().manual_seed(0),
    )
    geometry = ConeBeam(shape, angles, shape[:2], source_origin=_DISTANCE * WIDTH, origin_detector=0, **sizes)
    flat, sight = mouse.flat.view(-1, 1, 1, 1), Sight.of(geometry)
    mouse.scanner.save(scanner := path.with_suffix(".scanner.h5"))
    with h5py.File(path, "w") as file:
        file["flat"] = flat[:, 0].expand(-1, *shape[:2]).numpy()
        file["angles"], file["bin_edges"] = angles, EDGES
        counts = file.create_dataset("counts", (len(flat), *geometry.sinogram_shape), np.uint32)
        counts.attrs["axes"] = "channels:rows:views:detectors"
        # The two halves of the detector see the same, but for their noise.
        for first in range(0, math.ceil(depth / 2), _ROWS_AT_ONCE):
            rows = range(first, min(first + _ROWS_AT_ONCE, math.ceil(depth / 2)))
            expected = flat * mouse.attenuation(line_integrals(mouse, geometry, sight, rows)).neg_().exp_()
            for start, means in ((rows.start, expected), (depth - rows.stop, expected.flip(1))):
                # At thousands of counts, Poisson's noise is Gaussian, which is several times quicker to draw.
                noisy = torch.randn(means.shape, generator=generator).mul_(means.sqrt()).add_(means).round_()
                counts[:, start : start + len(rows)] = noisy.numpy().astype(np.uint32)
    return [
        *("data=file", f"data.path={path}", "scanner=file", f"scanner.path={scanner}", "device=cpu"),
        *(
            "geometry.beam=cone",
            f"geometry.source_origin={geometry.source_origin}",
            "geometry.origin_detector=0",
        ),
        *(f"geometry.{name}={size}" for name, size in sizes.items()),
        f"geometry.shape={list(shape)}",
        f"dictionary.materials={MATERIALS}",
        f"solver.materials={MATERIALS}",
    ]


def run(folder: Path, mouse: Mouse, words: list[str]) -> list[object]:
    """The whole command. The error is that of a slice halfway from the source's plane to the mouse's end."""

    def cpu_seconds() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before = cpu_seconds()
    seconds, peak = measure_python("-m", "adjust_torch.run", *words, f"output_dir={folder}")
    summary = json.loads((folder / "summary.json").read_text())
    with h5py.File(folder / "result.h5") as file:
        maps = torch.from_numpy(file["maps"][:, round(file["maps"].shape[1] * (2 + _FILLED) / 4)])
    print(*summary["warnings"], *summary["cautions"], sep="\n")
    shutil.rmtree(folder)
    costs = [f"{seconds:.0f}", f"{cpu_seconds() - before:.0f}", f"{peak / 1e9:.2f}"]
    error = f"{mouse.iodine_error(maps, summary['materials']):.2f}"
    return [
        summary["details"].get("split", "whole"),
        summary["iterations"],
        *costs,
        error,
        len(summary["warnings"]),
        len(summary["cautions"]),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument(
        "--size", type=int, default=512, help="voxels a side, and pixels a side of the detector"
    )
    parser.add_argument("--views", type=int, default=720, help="over a whole turn")
    parser.add_argument("--memory-gb", type=float, default=4, help="the budget of each run")
    parser.add_argument("--solvers", nargs="+", default=["quick", "adjust"], help="in this order")
    parser.add_argument("--shares", type=float, nargs="+", default=[0.1, 1], help="of the slices and rows")
    parser.add_argument("--scratch", type=Path, help="for scans and results: 65 GB at the default size")
    parser.add_argument("words", nargs="*", help="for every run, as solver.max_iterations=20")
    arguments = parser.parse_args()
    mouse, size, rows = Mouse(arguments.size), arguments.size, []
    print(hardware(), flush=True)
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as name:
        scans = {}
        for depth in (round(share * size) for share in arguments.shares):
            path, start = Path(name) / f"scan_{depth}.h5", time.perf_counter()
            scans[depth] = write_scan(path, mouse, (depth, size, size), arguments.views)
            print(
                f"Wrote {path.stat().st_size / 1e9:.2g} GB in {time.perf_counter() - start:.0f} s.",
                flush=True,
            )
        for solver in arguments.solvers:
            for depth, words in scans.items():
                words = [*words, f"solver={solver}", f"memory_gb={arguments.memory_gb}", *arguments.words]
                rows.append([solver, f"{depth} × {size}²", *run(Path(name) / "out", mouse, words)])
                print(f"\n{markdown_table(_HEADER, rows)}\n", flush=True)


if __name__ == "__main__":
    main()
