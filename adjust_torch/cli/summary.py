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
from adjust_torch.evaluation.shares import WHOLE
from adjust_torch.evaluation.statements import Amount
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
    shares: Sequence[Amount] = (),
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
        "grade": statements.headline(result).grade,
        "verdict": result.verdict and {"fits": result.verdict.fits, **asdict(result.verdict)},
        "unit": native_unit(result),
        "regions": {
            region: {name: asdict(estimate) for name, estimate in estimates.items()}
            for region, estimates in result.regions.items()
        },
        "shares": {one.material: {"mean": one.mean, "error": one.error} for one in shares},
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


def terminal_text(
    result: Result, shown: Presentation, summary: Summary, shares: Sequence[Amount] = ()
) -> str:
    """The maps, the regions and the solve, and last of all the verdict."""
    blocks = [
        _materials_table(result, shown),
        *regions_tables(statements.region_amounts(result, shown.shown), shares),
        "  ".join(f"{heading}: {value}" for heading, value in facts(summary).items()),
        verdict_text(result),
    ]
    return "".join(f"\n{block}\n" for block in blocks).rstrip()


def verdict_text(result: Result) -> str:
    verdict = statements.headline(result)
    lines = [f"{verdict.grade.upper()}: {verdict.sentence}", *(f"caution: {one}" for one in result.cautions)]
    return "\n".join(map(one_line, lines))


def _materials_table(result: Result, shown: Presentation) -> str:
    shifts, confidence = statements.misfit_shifts(result, shown.shown), result.confidence
    largest = zip(shown.largest, shown.shown, strict=True)
    columns = {
        "map": [str(index + 1) for index in range(len(result.materials))],
        "material": [statements.group_name(result, index) for index in range(len(result.materials))],
        "largest": [f"{three_digits(value * unit.factor)} {unit.name}" for value, unit in largest],
        "misfit could move it by": [shifts.get(name, "") for name in result.materials],
        "naming": [(str if one.certain else str.upper)(statements.naming(one)) for one in confidence],
        "runner-up": [one.runner_up or "" for one in confidence],
        "margin": [three_digits(one.margin) if one.runner_up else "" for one in confidence],
    }
    filled = [[heading, *(cell or "-" for cell in cells)] for heading, cells in columns.items() if any(cells)]
    return text_table(list(zip(*filled, strict=True)))


def regions_tables(amounts: Mapping[str, Sequence[Amount]], shares: Sequence[Amount] = ()) -> list[str]:
    """Every mean ± its standard error, since one near zero is an answer too. A few materials to a table."""
    first, tables = next(iter(amounts.values()), []), []
    for start in range(0, len(first), _MATERIALS_IN_A_ROW):
        some = slice(start, start + _MATERIALS_IN_A_ROW)
        header = ["region", *(f"{one.material} ({one.unit})" for one in first[some])]
        table = text_table([header, *([name, *map(str, row[some])] for name, row in amounts.items())])
        tables.append(f"Mean{' ± standard error' * first[0].has_error}\n{table}")
    if shares:
        rows = [[one.material, f"{one.percent} %"] for one in shares]
        tables.append(f"Share of the {WHOLE}'s volume, pores included\n{text_table(rows)}")
    return tables


def region_rows(amounts: Mapping[str, Sequence[Amount]], shares: Sequence[Amount]) -> list[list[Any]]:
    """Of regions.csv, with its header."""
    rows = [
        [region, one.material, one.mean, one.error if one.has_error else "", one.unit]
        for region, some in [*amounts.items(), (WHOLE, shares)]
        for one in some
    ]
    return [["region", "material", "mean", "standard error", "unit"], *rows]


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
