"""Train a small prior through the layer on noisy sparse-view scans: `python -m experiments.train_prior`."""

import argparse
import time
import warnings
from collections.abc import Callable
from statistics import fmean

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

import adjust_torch as adj
from adjust_torch.evaluation.metrics import score
from adjust_torch.nn import RandomObjects
from benchmarks.common import hardware, markdown_table

SIZE, VIEWS, CHANNELS, MATERIALS, NOISE_PERCENT = 48, 12, 24, 3, 10
ITERATIONS, BATCH = 8, 2


class ResidualPrior(nn.Module):
    """Three convolutions that correct the maps. It starts as the identity."""

    def __init__(self, materials: int, width: int = 16) -> None:
        super().__init__()
        last = nn.Conv2d(width, materials, 3, padding=1, bias=False)
        nn.init.zeros_(last.weight)
        self.correction = nn.Sequential(
            nn.Conv2d(materials, width, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(width, width, 3, padding=1),
            nn.ReLU(),
            last,
        )

    def forward(self, maps: Tensor) -> Tensor:
        return maps + 0.3 * self.correction(maps.contiguous(memory_format=torch.channels_last))


def train(layer: adj.ADJUSTLayer, objects: RandomObjects) -> None:
    """One pass over the objects, on the mean PSNR of their maps."""
    batches = DataLoader(objects, BATCH)
    optimiser = torch.optim.Adam(layer.parameters(), betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 0.01, total_steps=len(batches), pct_start=0.1, cycle_momentum=False
    )
    for sinograms, truth, entries in batches:
        # The true entries spare the search, and keep each map opposite its truth.
        loss = (layer(sinograms, entries) - truth).square().mean((2, 3)).log().mean()
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(layer.parameters(), 1.0)
        optimiser.step()
        schedule.step()


@torch.no_grad()
def evaluate(solve: Callable[[Tensor], Tensor], objects: RandomObjects) -> tuple[float, float]:
    """Mean PSNR and SSIM of a function that is given one scan's sinograms and nothing else."""
    scores = [score(solve(item.sinograms), item.maps) for item in DataLoader(objects, None)]
    return fmean(each.psnr for each in scores), fmean(each.ssim for each in scores)


def compare(steps: int, held_out: int, seed: int = 0) -> dict[str, tuple[float, float]]:
    """PSNR and SSIM on held-out objects before and after training, and of the default solver."""
    torch.manual_seed(seed)
    geometry = adj.ParallelBeam((SIZE, SIZE), np.linspace(0, np.pi, VIEWS, endpoint=False), SIZE)
    projector = adj.Projector(geometry)
    dictionary = adj.Dictionary.from_materials("As..Zr", np.linspace(10, 30, CHANNELS))
    training, testing = (
        RandomObjects(geometry, dictionary, MATERIALS, length, seed=stream, gaussian_percent=NOISE_PERCENT)
        for length, stream in ((steps * BATCH, 2 * seed), (held_out, 2 * seed + 1))
    )
    layer = adj.ADJUSTLayer(projector, dictionary, MATERIALS, ITERATIONS, prior=ResidualPrior(MATERIALS))

    rows = {f"untrained layer, {ITERATIONS} iterations": evaluate(lambda scan: layer(scan[None])[0], testing)}
    train(layer, training)
    rows[f"trained layer, {ITERATIONS} iterations"] = evaluate(lambda scan: layer(scan[None])[0], testing)
    with warnings.catch_warnings(action="ignore", category=adj.AdjustWarning):
        rows["default solver, until it converges"] = evaluate(
            lambda scan: adj.reconstruct(scan, projector, dictionary, MATERIALS).maps, testing
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=700, help="of the optimiser, each on new objects")
    parser.add_argument("--held-out", type=int, default=16, help="objects to test on")
    parser.add_argument("--seed", type=int, default=0)
    start = time.process_time()
    rows = compare(**vars(parser.parse_args()))
    cells = [(name, f"{psnr:.2f}", f"{ssim:.4f}") for name, (psnr, ssim) in rows.items()]
    print(f"{markdown_table(['', 'PSNR (dB)', 'SSIM'], cells)}\n")
    print(f"{time.process_time() - start:.0f} s of processor time on {hardware()}")


if __name__ == "__main__":
    main()
