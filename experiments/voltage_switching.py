"""Voltages that take turns from view to view, beside matched views of the same dose, for docs/results.md."""

from functools import partial

from adjust_torch.cli.config import compose_config
from adjust_torch.cli.stages import load, solve
from experiments.pages import kept, put_table, study_parser

MATERIALS = ("water", "bone", "iodine")


def row(*words: str) -> list[str]:
    """Each material's rms error in mg/ml, and the grade."""
    config = compose_config(*words)
    inputs = load(config)
    result, phantom = solve(config, inputs), inputs.phantom
    maps = dict(zip(result.materials, result.maps.cpu(), strict=True))
    truth = dict(zip(phantom.materials, phantom.area_fractions(result.maps.shape[1:]), strict=True))
    densities = {substance.name: substance.density for substance in phantom.substances}
    errors = [
        densities[name] * (maps.get(name, 0) - truth[name]).square().mean().sqrt() for name in MATERIALS
    ]
    return [*(f"{1000 * error:.3g}" for error in errors), result.grade]


def main(argv: list[str] | None = None) -> None:
    parser = study_parser(__doc__, "voltage_switching")
    parser.add_argument("overrides", nargs="*", help="as for adjust_torch.run")
    arguments = parser.parse_args(argv)
    words = ["+experiment=voltage_switching", *arguments.overrides]
    config, rows = compose_config(*words), []
    views = config["views"] // len(config["spectrum"]["tubes"])
    for name, more in (("Matched", [f"views={views}", "data.switching=false"]), ("Taking turns", [])):
        key = " ".join([name, *arguments.overrides])
        rows.append([name, *kept(arguments.cells, key, partial(row, *words, *more), arguments.redo)])
    header = ["Views", *(name.capitalize() for name in MATERIALS), "Grade"]
    print(put_table(arguments.docs / "results.md", "switching", header, rows))


if __name__ == "__main__":
    main()
