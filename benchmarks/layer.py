"""Memory and time of a training step through `ADJUSTLayer`: `python -m benchmarks.layer`."""

import argparse
import tracemalloc
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.profiler import ProfilerActivity, profile
from torch.utils.data import DataLoader

import adjust_torch as adj
from adjust_torch.nn import RandomObjects
from benchmarks.common import best_time, hardware, markdown_table

MODES: dict[str, dict[str, Any]] = {
    "unrolled": {},
    "unrolled, checkpointed": {"checkpoint": True},
    "implicit": {"mode": "implicit"},
}
FEW, MANY = 20, 200


def peak_bytes(layer: adj.ADJUSTLayer, sinograms: Tensor, **arguments: Tensor) -> int:
    """The most that a forward and a backward pass allocate: torch's peak plus that of NumPy and Python.

    The size of the process would hide this behind the libraries' own few hundred megabytes.
    """
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        tracemalloc.start()
        torch.autograd.grad(layer(sinograms, **arguments).square().sum(), [sinograms, *layer.parameters()])
        outside_torch = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    changes = [event for event in profiler.profiler.kineto_results.events() if event.name() == "[memory]"]
    changes.sort(key=lambda event: event.start_ns())
    return int(np.cumsum([event.nbytes() for event in changes]).max()) + outside_torch


def seconds(layer: adj.ADJUSTLayer, sinograms: Tensor) -> tuple[float, float]:
    """Of the forward pass and of the backward pass."""
    loss, inputs = layer(sinograms).square().sum(), [sinograms, *layer.parameters()]
    backward = best_time(lambda: torch.autograd.grad(loss, inputs, retain_graph=True))
    return best_time(lambda: layer(sinograms)), backward


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=128)
    parser.add_argument("--views", type=int, default=60)
    parser.add_argument("--batch", type=int, default=2)
    size, views, batch = vars(parser.parse_args()).values()
    geometry = adj.ParallelBeam((size, size), np.linspace(0, np.pi, views, endpoint=False), size)
    projector = adj.Projector(geometry)
    # As many entries as maps, so that no search for materials pads the forward pass.
    dictionary = adj.Dictionary.from_materials(["As", "Rb", "Zr"], np.linspace(10, 30, 16))
    objects = RandomObjects(geometry, dictionary, len(dictionary), batch, gaussian_percent=5)
    sinograms = next(iter(DataLoader(objects, batch))).sinograms.requires_grad_()

    rows = []
    for name, options in MODES.items():
        layers = [adj.ADJUSTLayer(projector, dictionary, iterations=n, **options) for n in (FEW, MANY)]
        forward, backward = seconds(layers[0], sinograms)
        few, many = (peak_bytes(layer, sinograms) / 1e6 for layer in layers)
        times = (f"{forward:.3f}", f"{backward:.3f}", f"{backward / forward:.2f}")
        rows.append((name, *times, f"{few:.1f}", f"{many:.1f}", f"{many / few:.2f}"))
    header = ["mode", "forward (s)", "backward (s)", "ratio", f"MB at {FEW}", f"MB at {MANY}", "ratio"]
    print(f"{hardware()}\n\n{markdown_table(header, rows)}\n\nTimes are for {FEW} iterations.")


if __name__ == "__main__":
    main()
