"""What a run says about itself: in summary.json, in the terminal and in its provenance."""

import math
import platform
from collections.abc import Sequence
from dataclasses import asdict
from importlib.metadata import distributions
from typing import Any

from adjust_torch import __version__
from adjust_torch.cli.config import Config
from adjust_torch.cli.inputs import Inputs
from adjust_torch.cli.presentation import Presentation
from adjust_torch.cli.table import text_table
from adjust_torch.devices import resolve_device
from adjust_torch.evaluation.digits import three_digits
from adjust_torch.evaluation.metrics import Scores
from adjust_torch.solvers import Result

Summary = dict[str, Any]

_PACKAGES = ("torch", "numpy", "numba", "xraylib", "spekpy", "torchmetrics", "hydra-core", "astra-toolbox")


def summarise(
    config: Config,
    inputs: Inputs,
    result: Result,
    scores: Scores | None,
    residual: float,
    seconds: float,
    overrides: Sequence[str],
) -> Summary:
    """Values that strict JSON can hold. `seconds` are those of the solve."""
    summary = {
        "materials": result.materials,
        "seconds": seconds,
        **({} if scores is None else {"true_materials": inputs.true_materials, **asdict(scores)}),
        "solver": config["solver"]["name"],
        "device": str(resolve_device(config["device"])),
        "iterations": int(max(result.history.get("iteration", []), default=0)),
        "stop_reason": result.stop_reason,
        "residual": residual,
        "confidence": [asdict(one) for one in result.confidence],
        "warnings": result.warnings,
        "notes": inputs.notes,
        "details": result.details,
        "overrides": list(overrides),
        "history": result.history,
    }
    summary.pop("matching", None)
    return _finite(summary)


def facts(summary: Summary) -> dict[str, str]:
    """The few figures that are read first, by their heading."""
    found = {
        "Solver": f"{summary['solver']} on {summary['device']}",
        "Iterations": f"{summary['iterations']} ({summary['stop_reason']})",
        "Solve": f"{summary['seconds']:.1f} s",
        "Residual": f"{summary['residual']:.3g}",
    }
    if "psnr" in summary:
        found |= {"PSNR": f"{summary['psnr']:.2f} dB", "SSIM": f"{summary['ssim']:.4f}"}
    return found


def materials_table(result: Result, shown: Presentation) -> str:
    header = ["map", "material", f"largest ({shown.unit})"]
    rows = [
        [str(number), name, three_digits(float(image.max()))]
        for number, (name, image) in enumerate(zip(result.materials, shown.maps, strict=True), start=1)
    ]
    if result.confidence:
        header += ["naming", "runner-up", "margin"]
        for row, one in zip(rows, result.confidence, strict=True):
            rival = ["-", "-"] if one.runner_up is None else [one.runner_up, three_digits(one.margin)]
            row += ["certain" if one.certain else "DOUBTFUL", *rival]
    return text_table([header, *rows])


def package_versions() -> dict[str, str]:
    installed = {name: found.version for name in _PACKAGES for found in distributions(name=name)}
    return {"python": platform.python_version(), "adjust_torch": __version__, **installed}


def _finite(value: Any) -> Any:
    """JSON has no infinity, which is the margin of a name without a rival."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
