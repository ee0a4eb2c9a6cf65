"""Calibration of a whole detector: `python -m benchmarks.calibration [--help]`.

Its cost for each pixel is set beside that of one evaluation of the forward model behind the same slabs.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

import adjust_torch as adj
from adjust_torch.devices import resolve_device
from adjust_torch.physics.scanner.beams import DetectorRays
from adjust_torch.physics.scanner.calibration import calibrate, fitted_to_flat
from adjust_torch.physics.scanner.slabs import Slabs, slants
from benchmarks.common import hardware, markdown_table
from experiments.scanner.scans import PMMA, step_wedge

EDGES, PHOTONS, FRAMES = [25, 33, 42, 50, 58, 68, 81, 95, 120], 1e6, 200
SLABS = step_wedge(50)
HELD_OUT = [{"H2O": 20, "I@0.01": 5}, {"H2O": 40, "Gd@0.01": 5}, {PMMA: 30, "Ca@0.2": 4}]


def attenuation(scanner: adj.Scanner, slabs: Sequence[dict], paths: Tensor) -> Tensor:
    """(C, S, rows, detectors) behind the slabs, which each ray crosses on `paths` times their thickness."""
    table, pixels = Slabs.of(slabs, scanner), scanner.pixels
    assert pixels is not None
    spectra, thicknesses = table.spectra.to(paths), table.thicknesses.T.to(paths)
    found = paths.new_empty(scanner.channels, len(slabs), *paths.shape)
    for row, (numbers, path) in enumerate(zip(pixels.to(paths), paths, strict=True)):
        lengths = thicknesses[..., None] * path
        found[:, :, row] = scanner.beam_of(DetectorRays(numbers, None), lengths).attenuation(lengths, spectra)
    return found


def measure(side: int, device: torch.device) -> list[list[str]]:
    """For a cone beam with a bowtie, pile-up, and thresholds that are off and spread."""
    stated, generator = adj.Scanner.from_datasheet(EDGES, 120, {"Al": 2.0}), torch.Generator().manual_seed(0)
    true = stated.with_parameters(threshold_offset=1.0, resolution=0.2, pile_up=[0.02, 0.01]).with_pixels(
        filter=3 * torch.linspace(-1, 1, side).square().expand(side, side),
        thresholds=0.7 * torch.randn(side, side, len(EDGES), generator=generator),
    )
    geometry = adj.ConeBeam(
        (8, 8, 8), np.zeros(1), (side, side), source_origin=2 * side, origin_detector=side
    )
    paths, rows = slants(geometry, (side, side)).float().to(device), []
    # The CPU's time is what it spends on all threads; a GPU's is that until its results are on the host.
    clock = time.process_time if device.type == "cpu" else time.perf_counter

    def timed(function: Callable[[], object]) -> tuple:
        start = clock()
        return function(), clock() - start

    counts, unit = timed(lambda: attenuation(true, SLABS, paths).cpu())
    flat = PHOTONS * FRAMES * true.open_beam()
    for channel, open_beam in zip(counts, flat, strict=True):
        channel.copy_(torch.poisson(open_beam * channel.neg().exp(), generator) / FRAMES)
    counts, flat = counts.to(device), torch.poisson(flat, generator).to(device) / FRAMES
    truth = attenuation(true, HELD_OUT, paths)
    fits = {
        "slabs": lambda: (
            calibrate(stated, counts, SLABS, flat=flat, geometry=geometry, frames=FRAMES).scanner
        ),
        "flat field alone": lambda: fitted_to_flat(stated, flat),
        "none": lambda: replace(stated, pixels=torch.zeros_like(true.pixels)),
    }
    for name, fit in fits.items():
        scanner, seconds = timed(fit)
        errors = attenuation(scanner, HELD_OUT, paths) - truth
        rings = (errors - errors.mean((2, 3), keepdim=True)).square().mean().sqrt()
        times = [f"{seconds:.1f}", f"{1e3 * seconds / side**2:.3f}", f"{seconds / unit:.1f}"]
        rows.append([name, *times, f"{errors.square().mean().sqrt():.1e}", f"{rings:.1e}"])
    return rows


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=512, help="pixels along each side of the detector")
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args(argv)
    device = resolve_device(arguments.device)
    print(f"{arguments.side}² pixels, {len(EDGES) - 1} bins, {len(SLABS)} slabs; {hardware(device)}\n")
    header = ["Calibration", "Seconds", "ms a pixel", "Forward models", "Held-out error", "Between pixels"]
    print(markdown_table(header, measure(arguments.side, device)))


if __name__ == "__main__":
    main()
