"""The one verdict: whether a result's model explains its scan, and what follows for names and errors."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from adjust_torch.measurements.expansion import Reduction
from adjust_torch.measurements.grid import voxel_norm
from adjust_torch.measurements.measurements import Measurements
from adjust_torch.problem import Problem
from adjust_torch.projectors import Projector
from adjust_torch.result import Result, Uncertainty, Verdict
from adjust_torch.verdict.causes import Diagnosis, find_fault
from adjust_torch.verdict.findings import Gathered, gather
from adjust_torch.verdict.regions import are_alike, estimates, typical_shifts
from adjust_torch.verdict.spectral import SpectralTest
from adjust_torch.verdict.uniform import uniform_regions

# A misfit that could move a map by less than this share of its usual value leaves its amounts in no doubt.
_SMALL = 0.1
# The odds on a name are even once its map's spectrum has strayed this share of the way to the next entry.
_HALF_WAY = 0.5
# A misfit spreads a share of each map over the object, but of metal only up to this many times the bulk.
_FAR_REACHING = 3.0
# The variance of one voxel of a filtered back projection, in the units of `regions._variance`.
_ONE_VOXEL = 0.52


def judged(
    problem: Problem,
    result: Result,
    data: Measurements | None = None,
    lengths: Tensor | None = None,
    reduction: Reduction | None = None,
) -> Result:
    """`result` with its verdict and its regions, for a scan that is held whole; `lengths` as in `gather`."""
    if not result.used_maps:
        return result
    data = data or Measurements(problem)
    reduction = reduction or Reduction.of(data, result.model(result.maps))
    gathered = gather(
        data, problem.projector, reduction, result.modelled_maps(), result.sum_bound, lengths=lengths
    )
    precision, regions = voxel_precision(data, reduction, problem.projector), problem.regions
    spread = deviations(result, precision, gathered.noise, problem.projector.has_rays)
    labels = (
        uniform_regions(result.maps[result.used_maps], spread[result.used_maps])
        if regions is None
        else labels_of(list(regions.values()), spread[0])
    )
    return judge(replace(result, deviations=spread, region_labels=labels), gathered, precision, regions)


def judged_by_names(problem: Problem, result: Result) -> Result:
    """For other solvers, whose spectra may be iterates too: the named entries are judged."""
    rows = [result.dictionary.index(name) for name in result.materials]
    pure = torch.eye(len(result.dictionary)).to(result.coefficients)[rows]
    named = replace(
        result, spectra=result.dictionary.spectra.detach().to(result.maps)[rows], coefficients=pure
    )
    return replace(judged(problem, named), spectra=result.spectra, coefficients=result.coefficients)


def judge(
    result: Result, gathered: Gathered, precision: Tensor, regions: Mapping[str, Tensor] | None
) -> Result:
    """With what was `gathered` of all the parts. Without `regions`, those of `region_labels` are measured."""
    spatial, has_rays = gathered.findings.spatial, gathered.findings.spatial.has_rays
    spectral = SpectralTest(gathered.findings.cells, result, has_rays)
    fault = find_fault(spatial, spectral, result)
    of_scanner, of_misfit = spectral.shifts(spatial.chord)
    # A fitted gain leaves the maps' scale open by about as much as it varies itself.
    scale_error = 0.0 if result.gain is None else float(torch.tensor(result.gain).log().std())
    if fault is not None:
        strengths = precision.diagonal().sqrt()
        bulk = (spatial.typical * strengths)[(spatial.moments[-1] * strengths).argmax()]
        sizes = spatial.typical.minimum(_FAR_REACHING * bulk / strengths)
        of_misfit = torch.cat([of_misfit, _offsets(max(spatial.excess_share, fault.size) * sizes)])
    scaling = scale_error * torch.eye(*of_misfit.shape[1:]).to(of_misfit)[None]

    shifts = torch.cat([of_scanner, of_misfit, scaling])
    result = replace(
        result,
        uncertainty=Uncertainty(
            precision, gathered.noise, gathered.shortfall, shifts, spatial.rings, has_rays
        ),
    )

    names = [result.materials[row] for row in result.used_maps]
    moves = typical_shifts(result, result.folding(), of_misfit, spatial.amounts)
    limits = zip(result.dictionary.names, spectral.detection_limits().tolist(), strict=False)
    verdict = Verdict(
        None if fault is None else fault.cause,
        spectral.share,
        spatial.share,
        dict(zip(names, moves.tolist(), strict=True)),
    )
    result = replace(
        result,
        verdict=verdict,
        detection_limits={name: limit for name, limit in limits if name not in result.materials},
    )
    if fault is not None:
        # What only passes between two maps that are nearly the same, such as water and fat, spoils little.
        together = are_alike(precision)[: len(names), : len(names)].to(precision) @ result.folding()
        usual = (together * spatial.amounts[: len(names)]).sum(1)
        shares = typical_shifts(result, together, of_misfit, spatial.amounts) / usual.clamp_min(1e-30)
        # A faint agent may be like bone too, whose shifts are then no part of its own.
        alone = moves / (result.folding() * spatial.amounts[: len(names)]).sum(1).clamp_min(1e-30)
        result = _graded(result, fault, spectral, shares.minimum(alone).tolist())
    if regions is not None:
        return replace(result, regions={name: estimates(result, mask) for name, mask in regions.items()})
    labels = result.region_labels
    assert labels is not None
    return replace(
        result, regions={str(k): estimates(result, labels == k) for k in range(1, int(labels.max()) + 1)}
    )


def voxel_precision(data: Measurements, reduction: Reduction, projector: Projector) -> Tensor:
    """`Uncertainty.precision`."""
    spectra, weights = reduction.spectra.double(), (1 - data.unusable_share) / data.variance
    return (spectra * weights @ spectra.T).cpu() * voxel_norm(projector.geometry) ** 2


def deviations(result: Result, precision: Tensor, noise: Tensor, has_rays: bool) -> Tensor:
    """(M, *grid) standard deviation of each voxel in a filtered back projection."""
    sizes, count = torch.zeros(len(result.materials), dtype=torch.float64), len(result.used_maps)
    variances = torch.linalg.inv(
        precision[:count, :count] + 1e-12 * precision.diagonal()[:count].diag()
    ).diagonal()
    sizes[result.used_maps] = (variances * (_ONE_VOXEL if has_rays else 1)).sqrt()
    return sizes.to(noise).view(-1, *[1] * noise.ndim) * noise


def _offsets(sizes: Tensor) -> Tensor:
    """(M, M, M + 1) shifts that add these (M,) sizes to each map on its own."""
    return torch.nn.functional.pad(sizes.diag()[..., None], (len(sizes), 0))


def _graded(result: Result, fault: Diagnosis, spectral: SpectralTest, shares: list[float]) -> Result:
    assert result.verdict is not None
    (name, move), share = max(
        zip(result.verdict.shifts.items(), shares, strict=True), key=lambda pair: pair[1]
    )
    message = f"{fault.finding} It could move {name} by about {result.amount(move)}. {fault.advice}"
    # Quick maps miss detail by design. That is no error of the model, which would pass from map to map.
    is_rough = result.choices.is_quick and fault.cause == "iterations"
    if fault.may_be_small and (result.verdict.spatial_misfit if is_rough else share) < _SMALL:
        return replace(
            result, verdict=replace(result.verdict, is_small=True), cautions=[*result.cautions, message]
        )
    strays = spectral.strays().nan_to_num(1, 1).clamp_max(1).tolist() if spectral.is_significant else []
    pairs = zip(result.confidence, [*strays, *[0.0] * len(result.confidence)], strict=False)
    return replace(
        result,
        confidence=[one.doubted(stray / _HALF_WAY) for one, stray in pairs],
        warnings=[*result.warnings, message],
    )


def labels_of(masks: list[Tensor], like: Tensor) -> Tensor:
    """(*grid) int16, for a (*grid) tensor `like`."""
    labels = torch.zeros_like(like, dtype=torch.int16)
    for number, mask in enumerate(masks, start=1):
        labels.masked_fill_(mask.to(labels.device), number)
    return labels
