"""The stages of a run: `load`, `solve` and `score`. They print nothing and write nothing."""

import warnings
from typing import Any

from adjust_torch.cli.config import Config
from adjust_torch.cli.inputs import Inputs
from adjust_torch.cli.memory import check_memory
from adjust_torch.cli.simulated import simulated_inputs
from adjust_torch.devices import resolve_device
from adjust_torch.errors import AdjustWarning, InputError
from adjust_torch.evaluation import metrics
from adjust_torch.projectors import Projector
from adjust_torch.solvers import Callback, Result, State, reconstruct, solver_options


def load(config: Config) -> Inputs:
    """Simulate or read the scan, and build its dictionary."""
    check_data(config)
    return simulated_inputs(config) if config["data"]["kind"] == "simulated" else _scan_inputs(config)


def check_data(config: Config) -> None:
    kind = config["data"]["kind"]
    if kind not in ("simulated", "file"):
        raise InputError(f"data.kind must be simulated or file, not {kind!r}.")
    if kind == "file" and config["n_materials"] == "phantom":
        raise InputError("A scan has no phantom; set n_materials to a number, or to null to estimate it.")


def solve(
    config: Config, inputs: Inputs, callback: Callback | None = None, resume: State | None = None
) -> Result:
    """Run the configured solver on the configured device. Its doubts are in `Result.warnings`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AdjustWarning)
        return reconstruct(
            inputs.sinograms.to(resolve_device(config["device"])),
            inputs.projector,
            inputs.dictionary,
            inputs.n_materials,
            photons=inputs.photons,
            mask=inputs.mask,
            callback=callback,
            resume=resume,
            **solver_arguments(config, inputs),
        )


def score(config: Config, inputs: Inputs, result: Result) -> metrics.Scores | None:
    """The paper's metrics; None if the truth is not known."""
    if inputs.phantom is None:
        return None
    normalise = is_scale_free(config)
    # The names that a scale-free baseline gives are guesses, so they do not decide what is scored as one.
    maps = result.maps if normalise else inputs.phantom.merge(result.maps, result.materials)[0]
    return metrics.score(maps, inputs.truth, normalise)


def solver_arguments(config: Config, inputs: Inputs) -> dict[str, Any]:
    """The solver's name and options. One that needs known spectra is told the phantom's materials."""
    arguments = _configured_arguments(config)
    if is_told_materials(config):
        arguments["materials"] = inputs.true_materials
    return arguments


def is_scale_free(config: Config) -> bool:
    return getattr(configured_options(config), "scale_free", False)


def is_told_materials(config: Config) -> bool:
    """Whether the solver needs known spectra, which the user has left to the phantom."""
    options = configured_options(config)
    is_simulated = config["data"]["kind"] == "simulated"
    return is_simulated and getattr(options, "needs_materials", False) and options.materials is None


def configured_options(config: Config) -> Any:
    return solver_options(**_configured_arguments(config))


def _configured_arguments(config: Config) -> dict[str, Any]:
    options = dict(config["solver"])
    return {"solver": options.pop("name"), "seed": config["seed"], **options}


def _scan_inputs(config: Config) -> Inputs:
    from adjust_torch.cli.scan import open_configured_scan
    from adjust_torch.cli.scan_dictionary import scan_dictionary

    n_materials = config["n_materials"]
    source = open_configured_scan(config["data"], config["geometry"])
    check_memory(config, source.stated_geometry, source.shape[0], n_materials)
    scan = source.read()
    dictionary, notes = scan_dictionary(config, scan)
    return Inputs(
        scan.sinograms,
        Projector(scan.geometry, config["backend"]),
        dictionary,
        n_materials,
        scan.photons,
        scan.mask,
        notes=[*scan.notes, *notes],
        warnings=list(scan.warnings),
    )
