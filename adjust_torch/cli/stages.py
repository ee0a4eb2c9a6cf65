"""The stages of a run for a configuration: `load`, `solve` and `score`. They print and write nothing."""

from typing import TYPE_CHECKING, Any

from adjust_torch.cli import settings
from adjust_torch.cli.config import Config
from adjust_torch.devices import resolve_device
from adjust_torch.pipeline import load as loading
from adjust_torch.pipeline import solve as solving
from adjust_torch.pipeline.inputs import Inputs
from adjust_torch.pipeline.job import Job, Workplace, checked_options
from adjust_torch.scaling.ranks import Ranks
from adjust_torch.solvers import Callback, Result, State

if TYPE_CHECKING:
    from adjust_torch.evaluation.metrics import Scores


def configured_job(config: Config) -> Job:
    scan: Any = settings.phantom_scan(config)
    if scan is None:
        from adjust_torch.cli.scan import open_configured_scan

        scan = open_configured_scan(config["data"], config["geometry"])
    return Job(
        scan,
        settings.spectral_settings(config),
        settings.method(config),
        settings.known_regions(config),
        config.get("regions"),
        config.get("region_names"),
    )


def load(config: Config, place: Workplace | None = None) -> Inputs:
    """Simulate or read the scan, and build its dictionary. Without a `place` it is loaded whole."""
    place = place or Workplace(settings.resources(config), Ranks(resolve_device(config["device"])))
    return loading.load(configured_job(config), place)


def solve(
    config: Config, inputs: Inputs, callback: Callback | None = None, resume: State | None = None
) -> Result:
    """Run the configured solver on the configured device. Its doubts are in `Result.warnings`."""
    return solving.call_solver(
        inputs, settings.method(config), resolve_device(config["device"]), callback, resume
    )


def score(config: Config, inputs: Inputs, result: Result) -> "Scores | None":
    """The paper's metrics; None if the truth is not known."""
    if inputs.phantom is None:
        return None
    from adjust_torch.evaluation import metrics
    from adjust_torch.pipeline.simulated import as_in_phantom

    normalise = is_scale_free(config)
    # The names that a scale-free baseline gives are guesses, so they do not decide what is scored as one.
    maps = result.maps if normalise else as_in_phantom(result, inputs.phantom)
    return metrics.score(maps, inputs.truth, normalise)


def solver_arguments(config: Config, inputs: Inputs) -> dict[str, Any]:
    """The solver's name and options. One that needs known spectra is told the phantom's materials."""
    return solving.solver_arguments(settings.method(config), inputs)


def is_scale_free(config: Config) -> bool:
    return getattr(configured_options(config), "scale_free", False)


def are_materials_given(config: Config) -> bool:
    return bool(config["solver"].get("materials")) or solving.lacks_materials(settings.method(config))


def is_told_materials(config: Config) -> bool:
    """Whether the solver needs known spectra, which the user has left to the phantom."""
    return solving.lacks_materials(settings.method(config)) and config["data"]["kind"] == "simulated"


def configured_options(config: Config) -> Any:
    return checked_options(settings.method(config))
