"""Beam hardening in five wide bins: the polychromatic data term beside the linear one.

Run with `python -m experiments.water_cylinder`; further words are overrides, as for `adjust_torch.run`.
"""

import sys

import torch

from adjust_torch.cli.config import compose_config
from adjust_torch.cli.stages import load, solve
from benchmarks.common import markdown_table

TERMS = ("polychromatic", "linear")


def main() -> None:
    # The bound on the sum would clip the water at 1 and so hide cupping.
    words = ["phantom=water_cylinder", "solver.sum_bound=null", *sys.argv[1:]]
    inputs = load(compose_config(*words))
    size = inputs.projector.geometry.shape[-1]
    y, x = torch.meshgrid(*[(2 * torch.arange(size) + 1) / size - 1] * 2, indexing="ij")
    centre, rim = x.hypot(y) < 0.15, (x.hypot(y) - 0.78).abs() < 0.05
    bone, iodine = (x + 0.45).hypot(y) < 0.11, (x - 0.45).hypot(y) < 0.11

    rows = []
    for term in TERMS:
        config = compose_config(*words, f"solver.data_term={term}")
        result = solve(config, inputs)
        maps = dict(zip(result.materials, result.maps.cpu(), strict=True))
        truth = dict(zip(inputs.true_materials, inputs.truth, strict=True))
        cupping = 1 - maps["water"][centre].mean() / maps["water"][rim].mean()
        errors = [
            maps[name][part].mean() / truth[name][part].mean() - 1
            for name, part in (("iodine", iodine), ("bone", bone))
        ]
        shares = [cupping, maps["water"][centre].mean() - 1, *errors]
        rows.append([term, *(f"{share:+.2%}" for share in shares), f"{result.history['residual'][-1]:.4f}"])
    print(markdown_table(["Data term", "Cupping", "Water", "Iodine", "Bone", "Residual"], rows))


if __name__ == "__main__":
    main()
