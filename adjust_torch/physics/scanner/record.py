"""How well a calibration fits its slabs, and what to doubt of it."""

import warnings
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from torch import Tensor

from adjust_torch.errors import AdjustWarning
from adjust_torch.physics.scanner.allowances import Allowance, Background, Spectrum
from adjust_torch.physics.scanner.slabs import Slabs, SlabScan
from adjust_torch.physics.scanner.variants import ScannerVariants

# Slabs that the model misses by more than this, in log attenuation, would put several mg/ml into a map.
_POOR_FIT = 0.01
# A calibration that leaves a slab's attenuation this uncertain has had too few slabs to check itself.
_FEWEST_SLABS = 4

Model = TypeVar("Model", bound=ScannerVariants)


@dataclass(frozen=True)
class SlabCalibration(Generic[Model]):
    """A calibrated scanner and how well it fits.

    Attributes:
        measured, residual: (C, S) log attenuation of the mean pixel, and what the model leaves of it.
        by_pixel: (C, *detector_shape) root mean square over the slabs that were kept, of what each pixel
            adds to that residual.
        noise_by_pixel: the same that counting noise alone would leave.
        outliers: the slabs that were left out.
        is_broken: (*detector_shape) pixels that told nothing; they got the numbers of a neighbour.
        notes: what the slabs showed beyond the datasheet's usual errors.
    """

    scanner: Model
    slabs: Slabs
    measured: Tensor
    residual: Tensor
    by_pixel: Tensor
    noise_by_pixel: Tensor
    outliers: list[int]
    is_broken: Tensor
    warnings: list[str]
    notes: list[str] = field(default_factory=list)

    @property
    def misfit(self) -> float:
        """Root mean square residual of the mean pixel, over the slabs that were kept."""
        kept = [slab for slab in range(self.residual.shape[1]) if slab not in self.outliers]
        return float(self.residual[:, kept].square().mean().sqrt())

    def announced(self) -> Model:
        for message in self.warnings:
            warnings.warn(message, AdjustWarning, stacklevel=3)
        return self.scanner


def warnings_of(
    record: SlabCalibration, scan: SlabScan, variance: Tensor, mistakes: Tensor | None
) -> list[str]:
    """The warnings.

    Args:
        variance: (C, S) of the mean pixel; infinite where no pixel has a usable count.
        mistakes: from `likelier_mistakes`.
    """
    found, slabs, is_lost = [], record.slabs, variance.isinf()
    for slab in record.outliers:
        measured, modelled = record.measured[:, slab], record.measured[:, slab] - record.residual[:, slab]
        factor = float(measured @ modelled / modelled.square().sum().clamp_min(1e-12))
        found.append(
            f"Slab {slab + 1} (slabs[{slab}]: {slabs.describe(slab)}) is an outlier and was "
            f"left out: it attenuates {factor:.2f} times as much as the others predict. "
            "Check its thickness and material."
        )
    if record.misfit > _POOR_FIT + 2 * float(variance.nan_to_num(posinf=0).mean().sqrt()):
        found.append(
            f"The scanner misses the slabs by {record.misfit:.1%} of their counts, so do not trust it. "
            "Check the slabs' order, densities and unit (mm), the thresholds, the voltage and the "
            "flat's exposure."
        )
    elif mistakes is not None:
        found.append(_mistake(slabs, mistakes))
    if is_lost.all(1).any():
        found.append(
            f"Channel {_listed(is_lost.all(1), 0)} (counted from 0) is dead, stuck or masked behind every "
            "slab, and was not calibrated. Add thinner slabs, or leave it out here and in scans "
            "(data.channels)."
        )
    if (is_missing := is_lost.all(0) & ~scan.bad.all(0).all(1).cpu()).any():
        found.append(
            f"Slab {_listed(is_missing, 1)} has no usable count in any channel, and was left out. "
            "Check that exposure, or give the number of frames in its mean."
        )
    if slabs.distinct < _FEWEST_SLABS or len(slabs.names) < 2:
        found.append(
            f"{slabs.distinct} different slabs of {', '.join(slabs.names)} are too few to fix the "
            "scanner, so much of it still rests on the datasheet. Use a dozen or more, of a plastic and a "
            "metal, and some foils."
        )
    if count := int(record.is_broken.sum()):
        found.append(
            f"{count} pixels are dead, hot or masked, and got a neighbour's response. Mask them in scans."
        )
    is_silent = scan.is_silent.cpu()[:, ~scan.is_broken]
    if count := int(is_silent[~is_silent.all(1)].any(0).sum()):
        found.append(f"In {count} of the pixels a channel is dead or stuck. Mask them in scans.")
    return found


def notes_of(allowance: Allowance, background: Tensor) -> list[str]:
    """For the (C,) share of the open beam that scans will expect behind any object."""
    notes = []
    if allowance.spectrum != Spectrum.STATED:
        notes.append("The slabs need a spectrum that is further from the stated one than usual, and got it.")
    if background.abs().max() >= 5e-4:
        shares = " to ".join(dict.fromkeys(f"{float(share):z.1%}" for share in background.aminmax()))
        notes.append(
            f"A background of {shares} of the open beam arrives behind the slabs; scans will expect it too."
        )
    if allowance.background == Background.FALLING:
        notes.append(
            "The background changes with the slab, as their own scatter does. Each scan fits its own scatter."
        )
    return notes


def _mistake(slabs: Slabs, factors: Tensor) -> str:
    worst = int((factors - 1).abs().argmax())
    if worst == len(slabs.names):
        cause = f"The flat field seems {factors[worst]:.2f} times as bright as the slabs' beam"
        step = "Take it with their exposure, or add thinner slabs"
    else:
        cause = f"{slabs.names[worst]} attenuates {factors[worst]:.2f} times as much as is listed"
        step = "Correct its density or thicknesses"
    return f"{cause}, which was taken for scatter or another spectrum. {step}, and calibrate again."


def _listed(is_meant: Tensor, first: int) -> str:
    return ", ".join(str(first + index) for index in is_meant.nonzero()[:, 0].tolist())
