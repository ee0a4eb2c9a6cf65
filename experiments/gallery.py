"""The pictures and the table of docs/gallery.md. A picture that is done is kept, so a run can be resumed."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

import adjust_torch as adj
from adjust_torch.cli.config import compose_config
from adjust_torch.cli.stages import load, solve
from adjust_torch.derived.presentation import Request, present
from adjust_torch.evaluation.figures import png
from adjust_torch.evaluation.overview import overview_figure
from adjust_torch.evaluation.region_spectra import region_spectra
from adjust_torch.physics.materials import DENSITY_UNIT
from adjust_torch.pipeline.inputs import Inputs
from adjust_torch.pipeline.solve import solved_whole
from adjust_torch.storage import write_bytes
from experiments import vials
from experiments.pages import kept, put_table, study_parser

Run = tuple[Inputs, adj.Result]

TITLES = {
    "mouse": "Simulated mouse",
    "rock": "Simulated drill core",
    "quail": "Measured quail (data: University of Helsinki)",
    "vials": "Measured vials (data: Di Trapani, Brombal and Brun)",
}
# The regions and materials whose means are set beside the truth.
COMPARED = {
    "mouse": [("heart", "I"), ("liver", "I"), ("tumour", "Au"), ("spine", "bone"), ("fat", "fat")],
    "rock": [("core", "quartz"), ("core", "pyrite"), ("core", "barite"), ("core", "galena")],
}
_VIALS_COARSENESS = 3


def experiment(name: str, overrides: list[str], path: Path | None = None) -> Run:
    config = compose_config(f"+experiment={name}", *overrides, *["data.path=."] * bool(path))
    if path:
        config["data"]["path"] = path
    inputs = load(config)
    return inputs, solve(config, inputs)


def measured_vials(folder: Path) -> Run:
    images, table = vials.load(folder)
    result = vials.solved(images, table, _VIALS_COARSENESS, "3 mm Al, 16 candidates")
    images = torch.nn.functional.avg_pool2d(images, _VIALS_COARSENESS)
    grid = adj.ImageGrid(images.shape[1:], _VIALS_COARSENESS * vials.PIXEL_MM)
    return Inputs(images, adj.Projector(grid), result.dictionary, None), result


def drawn(name: str, run: Callable[[], Run], picture: Path) -> list[list[str]]:
    """Draw what a run draws as maps.png, and give its rows of the table."""
    inputs, result = run()
    print(
        f"{name}: {', '.join(result.materials)}; {result.grade}", *result.warnings, *result.cautions, sep="\n"
    )
    spectra = region_spectra(result, solved_whole(inputs, result).residuals())
    shown, geometry = present(result, Request()), inputs.projector.geometry
    figure = overview_figure(result, geometry, result.maps, shown, inputs.dictionary, spectra, TITLES[name])
    picture.parent.mkdir(exist_ok=True)
    write_bytes(picture, png(figure), overwrite=True)
    return [_row(name, inputs, result, *place) for place in COMPARED.get(name, [])]


def _row(name: str, inputs: Inputs, result: adj.Result, region: str, material: str) -> list[str]:
    index, is_density = inputs.true_materials.index(material), result.dictionary.unit == DENSITY_UNIT
    factor, unit = (1000, "mg/ml") if is_density else (100, "% of the volume")
    full = inputs.phantom.substances[index].density if is_density else 1
    true = factor * full * float(inputs.truth[index][inputs.regions[region]].mean())
    digits, found = 0 if true >= 100 else 2, result.regions[region].get(material)
    amount = f"{factor * found.mean:.{digits}f} ± {factor * found.error:.{digits}f}" if found else "missed"
    return [f"{name.capitalize()}: {material} in the {region}", f"{true:.{digits}f}", amount, unit]


def main(argv: list[str] | None = None) -> None:
    parser = study_parser(__doc__, "gallery")
    parser.add_argument("overrides", nargs="*", help="for the mouse and the rock, as for adjust_torch.run")
    parser.add_argument("--quail", type=Path, help="the folder of its three MAT files")
    parser.add_argument("--vials", type=Path, help="the folder, as for experiments.vials")
    arguments, rows = parser.parse_args(argv), []
    warnings.simplefilter("ignore", adj.AdjustWarning)
    runs = {name: partial(experiment, name, arguments.overrides) for name in COMPARED}
    if arguments.quail:
        runs["quail"] = partial(experiment, "quail", [], arguments.quail)
    if arguments.vials:
        runs["vials"] = partial(measured_vials, arguments.vials)
    for name, run in runs.items():
        draw = partial(drawn, name, run, arguments.docs / "pictures" / f"{name}.png")
        rows += kept(arguments.cells, " ".join([name, *arguments.overrides]), draw, arguments.redo)
    print(put_table(arguments.docs / "gallery.md", "gallery", ["Mean of", "True", "Found", "Unit"], rows))


if __name__ == "__main__":
    main()
