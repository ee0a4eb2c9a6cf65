"""The one verdict: whether a result's model explains its scan, and what follows for names and errors."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from adjust_torch.solvers.joint.data.measurements import Measurements
from adjust_torch.solvers.joint.verdict.causes import find_fault
from adjust_torch.solvers.joint.verdict.doubts import doubted
from adjust_torch.solvers.joint.verdict.findings import Findings, gather
from adjust_torch.solvers.joint.verdict.model import FittedModel
from adjust_torch.solvers.joint.verdict.spectral import SpectralTest
from adjust_torch.solvers.problem import Problem
from adjust_torch.solvers.result import Confidence, Result, Verdict

# The odds on a name are even once its map's spectrum has strayed this share of the way to the next entry.
_HALF_WAY = 0.5


def judged(problem: Problem, result: Result, data: Measurements | None = None) -> Result:
    """`result` with its verdict, for a scan that is held whole."""
    model = FittedModel.of(result)
    if not len(model.spectra):
        return result
    masks = None if problem.regions is None else list(problem.regions.values())
    gathered = gather(data or Measurements(problem), problem.projector, model, result.maps, masks)
    result = replace(result, deviations=gathered.deviations, region_labels=gathered.region_labels)
    return judge(gathered.findings, result, None if problem.regions is None else list(problem.regions))


def judged_by_names(problem: Problem, result: Result) -> Result:
    """For the published methods, whose spectra are iterates too: the named entries are judged."""
    rows = [result.dictionary.index(name) for name in result.materials]
    pure = torch.eye(len(result.dictionary)).to(result.coefficients)[rows]
    named = replace(result, spectra=problem.atoms[rows], coefficients=pure)
    return replace(judged(problem, named), spectra=result.spectra, coefficients=result.coefficients)


def judge(findings: Findings, result: Result, region_names: Sequence[str] | None = None) -> Result:
    """`result` with the verdict that follows from the findings of all parts. Its maps are not looked at.

    Regions are numbered from 1 unless they have names.
    """
    model = FittedModel.of(result)
    spectral = SpectralTest(findings.cells, model, findings.spatial.has_rays)
    fault = find_fault(findings.spatial, spectral, result)
    names = [name for name, is_used in zip(result.materials, model.is_used, strict=True) if is_used]

    # A fitted gain leaves the maps' scale open by about as much as it varies itself.
    scale_error = 0.0 if result.gain is None else float(torch.tensor(result.gain).log().std())
    calibration = torch.hypot(
        spectral.calibration_errors(findings.regions), scale_error * findings.regions.means
    )
    if fault is not None:
        calibration = torch.hypot(
            calibration, max(findings.spatial.share, fault.size) * findings.spatial.typical
        )
    estimates = findings.regions.estimates(calibration)
    if region_names is None:
        region_names = [str(number + 1) for number in range(len(estimates))]
    limits = zip(result.dictionary.names, spectral.detection_limits().tolist(), strict=True)
    return replace(
        result,
        verdict=Verdict(None if fault is None else fault.cause, spectral.share, findings.spatial.share),
        confidence=result.confidence if fault is None else _doubted(result.confidence, spectral),
        warnings=result.warnings + ([] if fault is None else [fault.warning]),
        regions={
            region: dict(zip(names, row, strict=True))
            for region, row in zip(region_names, estimates, strict=True)
        },
        detection_limits={name: limit for name, limit in limits if name not in result.materials},
    )


def _doubted(confidence: list[Confidence], spectral: SpectralTest) -> list[Confidence]:
    strays = spectral.strays().nan_to_num(1, 1).clamp_max(1).tolist() if spectral.is_significant else []
    strays += [0.0] * len(confidence)
    return [doubted(one, stray / _HALF_WAY) for one, stray in zip(confidence, strays, strict=False)]
