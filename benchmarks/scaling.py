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

from adjust_torch.cli.config import compose_config
from adjust_torch.cli.stages import load
from adjust_torch.geometry import ParallelBeam
from adjust_torch.physics import paper_noise, source_spectrum
from adjust_torch.scaling.budget import Budget
from adjust_torch.scaling.parts import slabs
from benchmarks.common import hardware, markdown_table, measure_python

EXPERIMENT = "+experiment=shepp_logan_3d"
TWO_RANKS = ("-m", "torch.distributed.run", "--nproc-per-node", "2")
_PARTS = ("disk", "slices", "views")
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


def write_scans(copies: dict[Path, int], size: int) -> None:
    """HDF5 scans of the experiment's phantom, stacked so many times along the axis, each with new noise."""
    config = compose_config(EXPERIMENT, f"size={size}")
    clean = load(config | {"noise": config["noise"] | {"kind": "none"}})
    tube, energies = config["spectrum"], clean.dictionary.energies
    photons = config["noise"]["photons"] * source_spectrum(
        energies, tube["anode"], tube["kvp"], tube["filters"]
    )
    channels, rows, *rest = clean.sinograms.shape
    for path, count in copies.items():
        with h5py.File(path, "w") as file:
            file["angles"], file["energies"] = clean.projector.geometry.angles, np.asarray(energies)
            sinograms = file.create_dataset("sinograms", (channels, count * rows, *rest), np.float32)
            sinograms.attrs["axes"] = "channels:rows:views:detectors"
            for copy in range(count):
                sinograms[:, copy * rows : (copy + 1) * rows] = paper_noise(
                    clean.sinograms, photons, copy
                ).numpy()


def from_disk(folder: Path, size: int, copies: int, memory_gb: float) -> None:
    small, large = folder / "small.h5", folder / "large.h5"
    write_scans({small: 1, large: copies}, size)
    words = ["data=file", "data.signal=attenuation", "n_materials=3", f"memory_gb={memory_gb}"]
    one, many = (run(path.with_suffix(""), *words, f"data.path={path}") for path in (small, large))
    show({f"{path.stat().st_size / 1e9:.2f} GB from disk": r for path, r in ((small, one), (large, many))})
    print(
        f"{copies} times the scan takes {many.cpu_seconds / one.cpu_seconds:.1f} times the CPU seconds and "
        f"{many.seconds / one.seconds:.1f} times the wall seconds. The maps of its first copy differ from "
        f"the small scan's by {difference(many.maps()[:, :size], one.maps()):.1e}."
    )
    large.unlink()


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
    parser.add_argument("--memory-gb", type=float, default=4, help="the budget of the runs from disk")
    parser.add_argument("--scratch", type=Path, help="where the scans go: 5.5 GB at the default size")
    arguments = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory(dir=arguments.scratch) as name:
        folder, size = Path(name), arguments.size
        if "disk" in arguments.parts:
            from_disk(folder, size, arguments.copies, arguments.memory_gb)
        if "slices" in arguments.parts:
            on_two_ranks(folder, "slices", EXPERIMENT, f"size={size}")
        if "views" in arguments.parts:
            on_two_ranks(folder, "views", EXPERIMENT, "geometry=cone", f"size={size // 2}")


if __name__ == "__main__":
    main()
