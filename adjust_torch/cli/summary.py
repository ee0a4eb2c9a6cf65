"""What a run says about itself: in summary.json, in the terminal and in its provenance."""

import math
import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from importlib.metadata import distributions
from typing import Any

from adjust_torch import __version__
from adjust_torch.cli.inputs import Inputs
from adjust_torch.cli.table import one_line, text_table
from adjust_torch.derived.presentation import Presentation, native_unit
from adjust_torch.evaluation import statements
from adjust_torch.evaluation.digits import three_digits
from adjust_torch.evaluation.metrics import Scores
from adjust_torch.solvers import Result

Summary = dict[str, Any]

_PACKAGES = ("torch", "numpy", "numba", "xraylib", "spekpy", "torchmetrics", "hydra-core", "astra-toolbox")
_MATERIALS_IN_A_ROW = 5


@dataclass(frozen=True)
class RunLabel:
    """What sets a run apart from the others of a sweep. `overrides` are its command-line arguments."""

    solver: str
    device: str
    overrides: Sequence[str]
    scan: str = ""


def scan_name(config: Mapping[str, Any]) -> str:
    """Its path as it was typed, since the scans of a study often differ only in their folder."""
    if config["data"]["kind"] == "simulated":
        return f"Simulated {config['phantom']['name']}, seed {config['seed']}"
    path = config["data"]["path"]
    return statements.listed([str(one) for one in (path if isinstance(path, list) else [path])])


def summarise(
    label: RunLabel,
    inputs: Inputs,
    result: Result,
    scores: Scores | None,
    residual: float,
    seconds: float,
) -> Summary:
    """Values that strict JSON can hold. `seconds` are those of the solve."""
    summary = {
        "scan": label.scan,
        "materials": result.materials,
        "seconds": seconds,
        **({} if scores is None else {"true_materials": inputs.true_materials, **asdict(scores)}),
        "solver": label.solver,
        "device": label.device,
        "iterations": int(max(result.history.get("iteration", []), default=0)),
        "stop_reason": result.stop_reason,
        "residual": residual,
        "confidence": [asdict(one) for one in result.confidence],
        "headline": statements.headline(result).sentence,
        "verdict": result.verdict and {"fits": result.verdict.fits, **asdict(result.verdict)},
        "unit": native_unit(result),
        "regions": {
            region: {name: asdict(estimate) for name, estimate in estimates.items()}
            for region, estimates in result.regions.items()
        },
        "detection_limits": result.detection_limits,
        "warnings": result.warnings,
        "cautions": result.cautions,
        "notes": inputs.notes,
        "details": result.details,
        "overrides": list(label.overrides),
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


def terminal_text(result: Result, shown: Presentation, summary: Summary) -> str:
    """The maps, the regions and the solve, and last of all the verdict."""
    blocks = [
        _materials_table(result, shown),
        *_regions_tables(result, shown),
        "  ".join(f"{heading}: {value}" for heading, value in facts(summary).items()),
        one_line(summary["headline"]),
        "\n".join(f"Caution: {one_line(caution)}" for caution in result.cautions),
    ]
    return "".join(f"\n{block}\n" for block in blocks if block).rstrip()


def _materials_table(result: Result, shown: Presentation) -> str:
    header = ["map", "material", "largest"]
    rows = [
        [str(index + 1), result.materials[index], f"{three_digits(largest * unit.factor)} {unit.name}"]
        for index, (largest, unit) in enumerate(zip(shown.largest, shown.shown, strict=True))
    ]
    has_rivals = any(one.runner_up for one in result.confidence)
    header += ["naming"] * bool(result.confidence) + ["runner-up", "margin"] * has_rivals
    for row, one in zip(rows, result.confidence, strict=False):
        rival = ["-", "-"] if one.runner_up is None else [one.runner_up, three_digits(one.margin)]
        row += [
            statements.naming(one) if one.certain else statements.naming(one).upper(),
            *rival * has_rivals,
        ]
    return text_table([header, *rows])


def _regions_tables(result: Result, shown: Presentation) -> list[str]:
    """Every mean ± its standard error, since one near zero is an answer too. A few materials to a table."""
    amounts, tables = statements.region_amounts(result, shown.shown), []
    first = next(iter(amounts.values()), [])
    for start in range(0, len(first), _MATERIALS_IN_A_ROW):
        some = slice(start, start + _MATERIALS_IN_A_ROW)
        header = ["region", *(f"{one.material} ({one.unit})" for one in first[some])]
        tables.append(text_table([header, *([name, *map(str, row[some])] for name, row in amounts.items())]))
    return ["Mean ± standard error\n" + table for table in tables]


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
