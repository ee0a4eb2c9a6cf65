"""Train a prior on counting scans of rods, and test it on objects of another kind.

Run with `python -m experiments.train_counting_prior`.
"""

import argparse
import warnings
from collections.abc import Callable

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor, nn

import adjust_torch as adj
from adjust_torch.physics.model import SpectralModel
from benchmarks.common import markdown_table
from experiments.train_prior import ResidualPrior

SIZE, VIEWS, FIELD_MM, PHOTONS, ITERATIONS = 40, 40, 80.0, 3e4, 10
BIN_EDGES, MATERIALS = [20, 33, 42, 50, 65, 100], ["H2O", "I", "Gd"]
MG_PER_G = 1000
# Objects are drawn twice as finely as they are reconstructed, on [-1, 1].
_Y, _X = (np.indices((2 * SIZE, 2 * SIZE)) + 0.5) / SIZE - 1

Family = Callable[[np.random.Generator], np.ndarray]


def rods(random: np.random.Generator) -> np.ndarray:
    """(3, rows, cols) g/ml: a water cylinder with uniform rods of 2 to 12 mg/ml."""
    maps, radius = np.zeros((3, *_X.shape)), random.uniform(0.7, 0.92)
    maps[0] = np.hypot(_X, _Y) < radius
    for index in range(random.integers(4, 9)):
        size = random.uniform(0.08, 0.22)
        place = (radius - size) * np.sqrt(random.uniform()) * np.exp(2j * np.pi * random.uniform())
        inside = np.abs(_X + 1j * _Y - place) < size
        maps[1:, inside] = 0
        maps[1 + index % 2, inside] = random.uniform(2, 12) / MG_PER_G
    return maps


def tissue(random: np.random.Generator) -> np.ndarray:
    """A lobed body of varying density, with thin winding vessels of iodine and clouds of gadolinium."""

    def field(width: float) -> np.ndarray:
        values = gaussian_filter(random.normal(size=_X.shape), width * SIZE)
        return (values - values.mean()) / values.std()

    body = np.hypot(_X, _Y / 0.85) + 0.06 * field(0.2) < 0.8
    vessels = 0.012 * (np.abs(field(0.25)) < 0.15)
    return body * np.stack([1 + 0.04 * field(0.08), vessels, 0.005 * field(0.12).clip(0)])


class Scanning:
    """The scanner, its projector, and scans of random objects."""

    def __init__(self) -> None:
        pixel, angles = FIELD_MM / SIZE, np.arange(VIEWS) * np.pi / VIEWS
        geometry = adj.ParallelBeam((SIZE, SIZE), angles, SIZE, pixel_size=pixel, detector_spacing=pixel)
        scanner = adj.Scanner.from_datasheet(BIN_EDGES, kvp=100, filters={"Al": 2.0}, uncertainty=0)
        self.projector, self._fine = adj.Projector(geometry), adj.Projector(geometry.refined(2))
        self.dictionary, self.flat = scanner.dictionary(MATERIALS), PHOTONS * scanner.open_beam().float()
        self._model = SpectralModel.of(self.dictionary, torch.eye(len(MATERIALS)))

    def scan(self, family: Family, *key: int) -> tuple[Tensor, Tensor]:
        """Sinograms with Poisson noise, and the true maps."""
        random = np.random.default_rng(key)
        maps, flat = torch.from_numpy(family(random)).float(), self.flat[:, None, None]
        counts = random.poisson((flat * self._model(self._fine(maps)).neg().exp()).numpy())
        return (flat / torch.from_numpy(counts)).log(), nn.functional.avg_pool2d(maps, 2)


def train(layer: adj.ADJUSTLayer, scanning: Scanning, steps: int, seed: int) -> None:
    """On one new scan of rods a step, for the mean PSNR of its maps."""
    optimiser = torch.optim.Adam(layer.parameters(), betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 0.01, steps, pct_start=0.1, cycle_momentum=False
    )
    for step in range(steps):
        sinograms, truth = scanning.scan(rods, seed, 0, step)
        loss = (layer(sinograms[None], photons=scanning.flat)[0] - truth).square().mean((1, 2)).log().mean()
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(layer.parameters(), 1.0)
        optimiser.step()
        schedule.step()


@torch.no_grad()
def errors(solve: Callable[[Tensor], Tensor], scans: list[tuple[Tensor, Tensor]]) -> list[float]:
    """Root mean square error of each material inside the objects, in mg/ml."""
    misses = [(solve(sinograms) - truth)[:, truth[0] > 0.5] for sinograms, truth in scans]
    return (MG_PER_G * torch.cat(misses, 1).square().mean(1).sqrt()).tolist()


def compare(steps: int, held_out: int, seed: int = 0) -> dict[str, list[float]]:
    """For each method, the errors on new rods and then on tissue."""
    torch.manual_seed(seed)
    scanning = Scanning()
    projector, dictionary, flat = scanning.projector, scanning.dictionary, scanning.flat
    families = [
        [scanning.scan(family, seed, 1, index) for index in range(held_out)] for family in (rods, tissue)
    ]

    def row(solve: Callable[[Tensor], Tensor]) -> list[float]:
        return [error for scans in families for error in errors(solve, scans)]

    layer = adj.ADJUSTLayer(projector, dictionary, iterations=ITERATIONS, prior=ResidualPrior(len(MATERIALS)))
    rows = {f"Untrained layer, {ITERATIONS} iterations": row(lambda scan: layer(scan[None], photons=flat)[0])}
    train(layer, scanning, steps, seed)
    rows[f"Trained layer, {ITERATIONS} iterations"] = row(lambda scan: layer(scan[None], photons=flat)[0])
    with warnings.catch_warnings(action="ignore", category=adj.AdjustWarning):
        rows["`reconstruct`, told the materials"] = row(
            lambda scan: adj.reconstruct(scan, projector, dictionary, photons=flat, materials=MATERIALS).maps
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=600, help="of the optimiser, each on a new object")
    parser.add_argument("--held-out", type=int, default=8, help="objects of each family to test on")
    parser.add_argument("--seed", type=int, default=0)
    rows = compare(**vars(parser.parse_args()))
    header = ["Error, mg/ml", *(f"{family}: {name}" for family in ("Rods", "Tissue") for name in MATERIALS)]
    print(markdown_table(header, [[name, *(f"{error:.3g}" for error in row)] for name, row in rows.items()]))


if __name__ == "__main__":
    main()
