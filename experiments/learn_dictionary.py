"""Learn a miscalibrated dictionary by gradient descent: `python -m experiments.learn_dictionary`.

Two cases. A wrong gain of the channels is learned from scans of unknown objects. Entries that are each wrong
in their own way need known objects: mixing the entries and unmixing the maps would fit the scans as well.
"""

import argparse
import time
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

import adjust_torch as adj
from adjust_torch.nn import ForwardModel, LearnableDictionary, RandomObjects
from benchmarks.common import hardware, markdown_table

SIZE, VIEWS, CHANNELS, NOISE_PERCENT = 32, 24, 24, 1
MATERIALS = ["As", "Br", "Rb", "Y"]
ITERATIONS, BATCH = 8, 2

Case = Literal["gain", "entries"]


def miscalibrated(true: adj.Dictionary, case: Case) -> adj.Dictionary:
    """With a tilted, rippled gain; for "entries" also shifted by 0.4 keV, and each entry scaled."""
    log_gain = torch.linspace(-0.15, 0.15, CHANNELS) + 0.03 * torch.randn(CHANNELS)
    # A factor common to all channels would pass for a change of density, so there is none.
    gain = (log_gain - log_gain.mean()).exp()
    if case == "gain":
        return true.scaled(gain)
    spectra = true.shifted(0.4).scaled(gain).spectra * (1 + 0.1 * torch.randn(len(true), 1))
    return adj.Dictionary(spectra, true.names, true.energies)


def learn(layer: adj.ADJUSTLayer, objects: RandomObjects, are_known: bool) -> None:
    """One pass over the objects. The layer's maps must explain the scans, and match the objects if known."""
    batches, model = DataLoader(objects, BATCH), ForwardModel(layer.projector)
    optimiser = torch.optim.Adam(layer.dictionary.parameters(), 0.06, betas=(0.8, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, len(batches))
    for sinograms, truth, _ in batches:
        found = layer(sinograms, return_all=True)
        loss = relative_error(model(found.maps, found.spectra), sinograms)
        if are_known:
            loss = loss + 0.3 * relative_error(found.maps, truth)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        if not are_known:
            # Unknown objects say nothing of the common factor, so the optimiser may not move it.
            for log_gain in layer.dictionary.parameters():
                log_gain.detach().sub_(log_gain.detach().mean())


def relative_error(found: Tensor, true: Tensor) -> Tensor:
    return (found - true).norm() / true.norm()


def errors(case: Case, steps: int, seed: int = 0) -> tuple[float, float]:
    """Relative error of the dictionary before and after learning."""
    torch.manual_seed(seed)
    geometry = adj.ParallelBeam((SIZE, SIZE), np.linspace(0, np.pi, VIEWS, endpoint=False), SIZE)
    true = adj.Dictionary.from_materials(MATERIALS, np.linspace(10, 30, CHANNELS))
    objects = RandomObjects(
        geometry, true, len(true), steps * BATCH, seed=seed, gaussian_percent=NOISE_PERCENT
    )
    wrong = miscalibrated(true, case)
    dictionary = LearnableDictionary(wrong, learn=case)
    layer = adj.ADJUSTLayer(adj.Projector(geometry), dictionary, iterations=ITERATIONS)
    learn(layer, objects, are_known=case == "entries")
    before, after = (
        relative_error(each.spectra, true.spectra) for each in (wrong, dictionary.to_dictionary())
    )
    return float(before), float(after)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--steps", type=int, default=150, help="of the optimiser, each on new objects")
    parser.add_argument("--seed", type=int, default=0)
    arguments, start, rows = parser.parse_args(), time.process_time(), []
    cases: dict[Case, str] = {"gain": "gain, from unknown objects", "entries": "entries, from known objects"}
    for case, label in cases.items():
        before, after = errors(case, arguments.steps, arguments.seed)
        rows.append((label, f"{before:.2%}", f"{after:.2%}", f"{before / after:.1f}"))
    print(f"{markdown_table(['learned', 'error before', 'error after', 'ratio'], rows)}\n")
    print(f"{time.process_time() - start:.0f} s of processor time on {hardware()}")


if __name__ == "__main__":
    main()
