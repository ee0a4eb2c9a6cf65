"""Memory, time and traffic of large and shared jobs: `python -m benchmarks.scaling [--help]`."""

import argparse
import json
import math
import resource
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch

from adjust_torch import ConeBeam, Dictionary, ParallelBeam, Projector, Scanner
from adjust_torch.geometry import Geometry
from adjust_torch.phantoms import make_phantom
from adjust_torch.physics.model import SpectralModel
from adjust_torch.scaling.budget import Budget
from adjust_torch.scaling.parts import slabs
from benchmarks.common import hardware, markdown_table, measure_python

EXPERIMENT = "+experiment=shepp_logan_3d"
TWO_RANKS = ("-m", "torch.distributed.run", "--nproc-per-node", "2")
_ORBITS = ("parallel", "cone", "helix")
_PARTS = (*_ORBITS, "slices", "views")
_EDGES = [24, 33, 42, 50, 58, 68, 81, 95, 120]
# What the estimate assumes.
_SIDE, _MAPS, _CHANNELS, _GPU_BYTES, _LINK_BYTES_PER_SECOND = 2048, 3, 100, 80e9, 25e9


@dataclass(frozen=True)
class Run:
    """`peak` is the bytes of its largest process."""

    folder: Path
    seconds: float
    cpu_seconds: float
    peak: int

    @property
    def summary(self) -> dict[str, Any]:
        return json.loads((self.folder / "summary.json").read_text())

    def maps(self) -> np.ndarray:
        with h5py.File(self.folder / "result.h5") as file:
            return file["maps"][...]

    def row(self, name: str) -> list[object]:
        summary = self.summary
        quality = f"{summary['psnr']:.2f} / {summary['ssim']:.4f}" if "psnr" in summary else ""
        outcome = [" ".join(summary["materials"]), summary["details"].get("slabs", 1), summary["iterations"]]
        costs = [f"{self.peak / 1e9:.2f}", f"{self.cpu_seconds:.0f}", f"{self.seconds:.0f}"]
        return [name, *outcome, *costs, quality]


def run(folder: Path, *words: str, launcher: tuple[str, ...] = ()) -> Run:
    def cpu_seconds() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    before = cpu_seconds()
    seconds, peak = measure_python(*launcher, "-m", "adjust_torch.run", *words, f"output_dir={folder}")
    return Run(folder, seconds, cpu_seconds() - before, peak)


def show(runs: dict[str, Run]) -> None:
    header = ["run", "materials", "slabs", "iterations", "peak GB", "CPU s", "wall s", "PSNR / SSIM"]
    print(f"\n{markdown_table(header, [one.row(name) for name, one in runs.items()])}\n", flush=True)


def scanner_of(orbit: str, size: int, copies: int) -> Geometry:
    """For so many cubes of `size` along the axis, with 60 views a turn. Ten make a cone of 18 degrees."""
    shape, turn = (copies * size, size, size), np.arange(60) * np.pi / 30
    if orbit == "parallel":
        return ParallelBeam(shape, turn / 2, shape[:2])
    if orbit == "cone":
        source = 32 * size
        rows = math.ceil(shape[0] * source / (source - 0.71 * size))
        return ConeBeam(shape, turn, (rows, size), source_origin=source, origin_detector=0)
    rows = size // 4
    angles = np.arange(60 * (4 * copies + 1)) * np.pi / 30 % (2 * np.pi)
    return ConeBeam(shape, angles, (rows, size), source_origin=4 * size, origin_detector=0).helical(rows)


def write_scan(path: Path, geometry: Geometry, scanner: Scanner | None) -> list[str]:
    """Counts behind a column of Shepp-Logan phantoms, a detector row at a time. Returns the run's words."""
    size, generator = geometry.shape[-1], torch.Generator().manual_seed(0)
    cube = make_phantom("shepp_logan_3d").area_fractions((size,) * 3)
    lengths = Projector(geometry)(cube.repeat(1, geometry.shape[0] // size, 1, 1))
    words = [
        "data=file",
        f"data.path={path}",
        "n_materials=3",
        "geometry.detector_spacing=1",
        "geometry.pixel_size=1",
    ]
    words += [f"geometry.shape={list(geometry.shape)}", "data.flux=flat"]
    # Each is so thin that the whole phantom lets about a tenth through.
    thin = {name: f"{name}@{10 / size:.6f}" for name in ("Sn", "Gd", "W")}
    if scanner is None:
        table = Dictionary.from_materials(thin, np.linspace(25, 124, _CHANNELS), attenuation="linear").scaled(
            0.1
        )
        words += ["dictionary.materials=[Ag,Sn,I,Ba,Gd,Yb,W,Au]", f"dictionary.scale={0.1 / size}"]
        flat = torch.full((_CHANNELS, *geometry.detector_shape), 1e5)
    else:
        scanner = scanner.with_pixels(
            filter=torch.linspace(-1, 1, size).square().expand(geometry.detector_shape)
        )
        scanner.save(own := path.with_suffix(".scanner.h5"))
        table = scanner.dictionary(
            Dictionary.from_materials(thin, scanner.energies, attenuation="linear").scaled(0.1)
        )
        words += ["dictionary.materials=[Ag,Sn,I,Ba,Gd,Yb,W,Au]", "scanner=file", f"scanner.path={own}"]
        flat = 1e6 * scanner.open_beam().float()
    model = SpectralModel.of(table, torch.eye(3))
    with h5py.File(path, "w") as file:
        file["flat"], file["angles"] = flat.numpy(), geometry.angles
        file["energies" if scanner is None else "bin_edges"] = table.energies if scanner is None else _EDGES
        counts = file.create_dataset("counts", (table.channels, *geometry.sinogram_shape), np.float32)
        counts.attrs["axes"] = "channels:rows:views:detectors"
        for row in range(counts.shape[1]):
            passed = model.of_rows(slice(row, row + 1))(lengths[:, row : row + 1])[:, 0].neg().exp()
            counts[:, row] = torch.poisson(flat[:, row, None] * passed, generator).numpy()
    if not geometry.is_circular:
        np.save(vectors := path.with_suffix(".npy"), geometry.vectors)
        return [*words, "geometry.beam=cone", f"geometry.vectors={vectors}"]
    is_cone = isinstance(geometry, ConeBeam)
    return words + (
        [f"geometry.source_origin={geometry.source_origin}", "geometry.origin_detector=0"] if is_cone else []
    )


def from_disk(folder: Path, orbit: str, arguments: argparse.Namespace) -> None:
    """One cube and a column of them, under one budget; then the cube again in slabs."""
    scanner = Scanner.from_datasheet(_EDGES, 120, {"Al": 2.0}) if arguments.scanner else None
    more, runs, words = [f"memory_gb={arguments.memory_gb}", *arguments.words], {}, []
    for copies in (arguments.copies, 1):
        path = folder / f"{orbit}_{copies}.h5"
        words = write_scan(path, scanner_of(orbit, arguments.size, copies), scanner) + more
        runs[f"{orbit}, {path.stat().st_size / 1e9:.2f} GB"] = run(path.with_suffix(""), *words)
    many, one = runs.values()
    slabbed = run(folder / f"{orbit}_slabs", *words, f"slab={arguments.size // 4}")
    show(runs | {"the small one in four slabs": slabbed})
    print(
        f"{arguments.copies} times the scan takes {many.cpu_seconds / one.cpu_seconds:.1f} times the CPU "
        f"seconds and {many.seconds / one.seconds:.1f} times the wall seconds. In slabs, the small scan's "
        f"maps differ from its whole solve's by {difference(slabbed.maps(), one.maps()):.1e}."
    )
    for path in folder.glob(f"{orbit}_*.h5"):
        path.unlink()


def on_two_ranks(folder: Path, split: str, *words: str) -> None:
    one, two = run(folder / f"{split}_1", *words), run(folder / f"{split}_2", *words, launcher=TWO_RANKS)
    show({"one process": one, f"two ranks, split by {split}": two})
    maps, exchanged = two.maps(), two.summary["details"]["bytes_per_iteration"]
    print(
        f"The maps, {maps.shape}, differ by {difference(maps, one.maps()):.1e}. A rank hands over "
        f"{exchanged:,.1f} bytes an iteration, {exchanged / maps.nbytes:.4f} times the maps."
    )
    print(f"\nAn ESTIMATE for {_MAPS} maps of {_SIDE}^3 and {_SIDE} views:\n")
    print(
        estimate_for_slices(exchanged) if split == "slices" else estimate_for_views(exchanged / maps.nbytes)
    )


def estimate_for_slices(exchanged: float) -> str:
    angles = np.linspace(0, np.pi, _SIDE, endpoint=False)
    geometry, rows = ParallelBeam((_SIDE,) * 3, angles, (_SIDE,) * 2), []
    for gpus in (8, 64):
        fits = partial(Budget(geometry, _CHANNELS, _GPU_BYTES, "").fits, maps=_MAPS, weigh_rays=False)
        parts = slabs(geometry, range(_SIDE), _SIDE, gpus, fits)
        speed_up = gpus * _SIDE / sum(len(part.rows) for part in parts)
        rows.append([gpus, len(parts[0].core), len(parts) // gpus, f"{exchanged:.0f}", f"{speed_up:.1f}"])
    header = ["GPUs of 80 GB", "slices a slab", "rounds", "bytes an iteration", "speed-up after halos"]
    return markdown_table(header, rows)


def estimate_for_views(share_of_maps: float) -> str:
    payload = share_of_maps * 4 * _MAPS * math.prod((_SIDE,) * 3)
    # In a ring, each rank sends all but its own part of the tensor twice.
    sent = {gpus: 2 * (gpus - 1) / gpus * payload for gpus in (8, 64)}
    rows = [
        [gpus, f"{each / 1e9:.0f}", f"{each / _LINK_BYTES_PER_SECOND:.1f}"] for gpus, each in sent.items()
    ]
    return markdown_table(["GPUs", "GB that each sends an iteration", "seconds at 25 GB/s"], rows)


def difference(maps: np.ndarray, reference: np.ndarray) -> float:
    return float(np.linalg.norm(maps - reference) / np.linalg.norm(reference))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=_PARTS, default=_PARTS)
    parser.add_argument("--size", type=int, default=128, help="of the volume; the cone's is half of it")
    parser.add_argument("--copies", type=int, default=10, help="of the phantom in the large scan")
    parser.add_argument("--memory-gb", type=float, default=3, help="the budget of the runs from disk")
    parser.add_argument(
        "--scanner", action="store_true", help="8 bins of a per-pixel scanner, not 100 narrow"
    )
    parser.add_argument(
        "--words", nargs="+", default=[], help="for the runs from disk, as solver.max_iterations=20"
    )
    parser.add_argument("--scratch", type=Path, help="where the scans go: 6 GB at the default size")
    arguments = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as name:
        folder, size = Path(name), arguments.size
        for orbit in (part for part in arguments.parts if part in _ORBITS):
            from_disk(folder, orbit, arguments)
        if "slices" in arguments.parts:
            on_two_ranks(folder, "slices", EXPERIMENT, f"size={size}")
        if "views" in arguments.parts:
            on_two_ranks(folder, "views", EXPERIMENT, "geometry=cone", f"size={size // 2}")


if __name__ == "__main__":
    main()
