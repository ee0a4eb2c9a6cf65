"""Voltages that take turns from view to view, beside matched views of the same dose.

Run with `python -m experiments.voltage_switching`; further words are overrides, as for `adjust_torch.run`.
"""

import sys

from adjust_torch.cli.config import compose_config
from adjust_torch.cli.stages import load, solve
from benchmarks.common import markdown_table


def main() -> None:
    words = ["+experiment=voltage_switching", *sys.argv[1:]]
    config = compose_config(*words)
    views = config["views"] // len(config["spectrum"]["tubes"])
    rows = []
    for name, more in (("Matched", [f"views={views}", "data.switching=false"]), ("Switching", [])):
        config = compose_config(*words, *more)
        inputs = load(config)
        result = solve(config, inputs)
        maps = dict(zip(result.materials, result.maps.cpu(), strict=True))
        truth = dict(
            zip(inputs.true_materials, inputs.phantom.area_fractions(result.maps.shape[1:]), strict=True)
        )
        densities = {substance.name: substance.density for substance in inputs.phantom.substances}
        errors = [
            1000 * densities[material] * (maps.get(material, 0) - true).square().mean().sqrt()
            for material, true in truth.items()
        ]
        fit = "fits" if result.verdict.fits else result.verdict.cause
        rows.append([name, ", ".join(result.materials), *(f"{error:.3g}" for error in errors), fit])
    print("Rms errors in mg/ml.\n")
    print(markdown_table(["Views", "Named", *(material.capitalize() for material in truth), "Verdict"], rows))


if __name__ == "__main__":
    main()
