"""What every solver returns."""

from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any, Literal

import torch
from torch import Tensor

from adjust_torch.physics import Dictionary
from adjust_torch.physics.materials import DENSITY_UNIT
from adjust_torch.physics.model import SpectralModel
from adjust_torch.physics.scanner import Scanner
from adjust_torch.physics.tissue import light_tissue

EMPTY = "(empty)"
Cause = Literal["scanner", "material", "geometry", "flux", "truncation", "bound", "iterations"]


@dataclass(frozen=True)
class Confidence:
    """How firmly one map is named.

    Attributes:
        runner_up: the dictionary entry that fits best in its place; None if no other is left.
        margin: how much worse the runner-up fits, as twice the log of the odds against it; 1e9 if
            there is none.
        certain: False if the name should not be relied on; `Result.warnings` says why.
        probability: that the name is right, allowing for every rival, for a material outside the
            dictionary and for any misfit. None in results that were stored without it.
        group: the entries that the scan cannot tell apart, this map's name first; empty if it stands alone.
    """

    runner_up: str | None
    margin: float
    certain: bool
    probability: float | None = None
    group: tuple[str, ...] = ()

    def doubted(self, odds: float = 0.0) -> "Confidence":
        """Under a warning on the whole result, and these further `odds` against this name."""
        return replace(self, certain=False, probability=self.probability and self.probability / (1.05 + odds))


@dataclass(frozen=True)
class Verdict:
    """Whether the model explains the data to their noise.

    Attributes:
        cause: the likeliest reason why it does not; None if it does.
        spectral_misfit: what no amounts of the materials explain, beyond noise, as a share of the data.
        spatial_misfit: what the materials could explain but their maps do not, beyond noise, as a share of
            the data. The grid's own error is part of it.
        shifts: by material, how far the misfit could move its map where it is present, in the maps' unit. The
            errors of the regions include it.
        is_small: whether the misfit leaves names and amounts in no doubt, and is only a caution.
    """

    cause: Cause | None
    spectral_misfit: float
    spatial_misfit: float
    shifts: dict[str, float] = field(default_factory=dict)
    is_small: bool = False

    @property
    def fits(self) -> bool:
        return self.cause is None


@dataclass(frozen=True)
class Estimate:
    """The mean of one map over one region, in the maps' unit.

    Attributes:
        error: one standard error; the root of the sum of the squares of the three parts below.
        noise: from the noise of the measurements and the grid.
        calibration: from the scanner's uncertainty, and from any misfit.
        bias: from the prior, the constraints and unfinished iterations.
    """

    mean: float
    error: float
    noise: float
    calibration: float
    bias: float


@dataclass(frozen=True)
class Uncertainty:
    """What the error of any region's mean is worked out from.

    M counts the maps that are not empty, and light tissue.

    Attributes:
        precision: (M, M) float64 inverse covariance of a typical voxel, if its noise were white.
        noise: (*grid) each voxel's standard deviation over a typical one's.
        shortfall: (M, *grid) how much more the data alone would put into each map.
        shifts: (Q, M, M + 1) float64 independent errors of the model. Each adds to the maps this matrix times
            their values and 1.
        rings: the variance that a detector pixel has in all views, over that of the mean of its noise.
        has_rays: False for reconstructed images.
    """

    precision: Tensor
    noise: Tensor
    shortfall: Tensor
    shifts: Tensor
    rings: float
    has_rays: bool


@dataclass(frozen=True)
class Choices:
    """What a solver chose or estimated; None for whatever it did not look at.

    Attributes:
        sum_bound: that the sum of the maps was held to; None for no bound.
        scale_free: whether the scale of each map was left open.
        spectral_rank: the independent spectra in the scan.
        energy_offset, gain: of a calibrated dictionary, in keV and for each channel.
        given: whether the user chose the materials.
        is_quick: whether the maps are those of one pass.
        is_held: whether the scan was not allowed to refine the scanner.
        tissue_in, tissue_factor: the material whose map includes `Result.tissue`, times this factor.
        has_metal: whether a soft object holds dense inclusions, whose rays were given errors of their own.
        left_out_channels: narrow ones within which the beam hardens too much for a table, as at an edge.
    """

    data_term: Literal["linear", "polychromatic"] | None = None
    likelihood: Literal["gaussian", "poisson"] | None = None
    tv_weight: float | None = None
    sum_bound: float | None = None
    scale_free: bool | None = None
    spectral_rank: int | None = None
    energy_offset: float | None = None
    gain: list[float] | None = None
    given: bool | None = None
    is_quick: bool | None = None
    is_held: bool | None = None
    tissue_in: str | None = None
    tissue_factor: float | None = None
    has_metal: bool | None = None
    left_out_channels: list[int] | None = None

    def details(self) -> dict[str, Any]:
        """As users see it in `Result.details`, and as it is stored."""
        known = {name: value for name, value in asdict(self).items() if value is not None}
        return known | {"sum_bound": self.sum_bound}


@dataclass
class Result:
    """A reconstruction. Tensors live on the device of the sinograms.

    Attributes:
        maps: (M, *grid), in multiples of each material's dictionary entry: volume fractions if the
            dictionary holds linear attenuation.
        spectra: (M, C) attenuation of each map's material.
        coefficients: (M, D) share of each dictionary entry in each spectrum.
        materials: one name per map.
        history: equally long lists, among them "iteration" and "residual" (relative to the data's norm).
        stop_reason: "converged", "residual", "max_iterations" or "callback".
        dictionary: the dictionary that `coefficients` refer to, after any calibration.
        confidence: one per map, from solvers that assess it.
        warnings: reasons to doubt the names or the amounts, each with a step to take.
        cautions: flaws that are real but small, which the errors allow for.
        details: the fields of `choices` and whatever else the solver reports, as values that JSON can hold.
        verdict: the test of fit.
        regions: by region and then by material. The regions are those given to `reconstruct`, or else the
            object's uniform ones, named "1", "2", ... from the largest down.
        region_labels: (*grid) int16, the place of each voxel's region in `regions`, counted from 1; 0 for
            none. Where regions overlap, the later one shows.
        deviations: like `maps`: the standard deviation that noise gives a voxel before the prior smooths it.
        detection_limits: for each entry without a map, the value in the maps' unit that a rod a tenth as
            wide as the grid could have without showing. Infinite if the other materials can mimic it.
        tissue: (*grid) fat or plastic that no entry stands for, as polyethylene in the maps' unit; None if
            there is none. The bulk material's map includes it, as the amount that attenuates as much.
        uncertainty: what `measure` needs to give the errors of other regions.
    """

    maps: Tensor
    spectra: Tensor
    coefficients: Tensor
    materials: list[str]
    history: dict[str, list[float]]
    stop_reason: str
    dictionary: Dictionary
    confidence: list[Confidence] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    verdict: Verdict | None = None
    regions: dict[str, dict[str, Estimate]] = field(default_factory=dict)
    region_labels: Tensor | None = None
    deviations: Tensor | None = None
    detection_limits: dict[str, float] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)
    tissue: Tensor | None = None
    uncertainty: Uncertainty | None = None

    @property
    def grade(self) -> Literal["green", "amber", "red"]:
        """Red if there are `warnings`, else amber if there are `cautions`."""
        return "red" if self.warnings else "amber" if self.cautions else "green"

    @property
    def used_maps(self) -> list[int]:
        """Those that are not there only to make up a count."""
        return [row for row, name in enumerate(self.materials) if name != EMPTY]

    def folding(self) -> Tensor:
        """(used maps, modelled maps) float64: how the first follow from the second."""
        count = len(self.used_maps)
        matrix = torch.eye(count, count + (self.tissue is not None), dtype=torch.float64)
        if self.tissue is not None:
            matrix[self.materials.index(self.details["tissue_in"]), -1] = self.details["tissue_factor"]
        return matrix

    def maps_and_tissue(self, slices: slice | int = slice(None)) -> Tensor:
        """What derived images are made of: these slices of the maps, and after them those of any `tissue`."""
        maps = self.maps[:, slices]
        return maps if self.tissue is None else torch.cat([maps, self.tissue[None, slices]])

    def modelled_maps(self) -> Tensor:
        """The maps that the scan was fitted with: no empty ones, and any light tissue apart, as the last."""
        maps = self.maps if len(self.used_maps) == len(self.maps) else self.maps[self.used_maps]
        if self.tissue is None:
            return maps
        maps = torch.cat([maps, self.tissue[None]])
        maps[self.materials.index(self.details["tissue_in"])] -= self.details["tissue_factor"] * maps[-1]
        return maps

    def modelled_entries(self) -> tuple[Dictionary, Tensor]:
        """The dictionary of the `modelled_maps`, and their coefficients in it."""
        coefficients = self.coefficients[self.used_maps]
        if self.tissue is None:
            return self.dictionary, coefficients
        return self.dictionary.with_materials([light_tissue()]), torch.block_diag(
            coefficients, coefficients.new_ones(1)
        )

    def model(self, like: Tensor) -> SpectralModel:
        """Of the `modelled_maps`, on the device and in the precision of `like`."""
        if self.tissue is None and not self.is_polychromatic:
            return SpectralModel(self.spectra[self.used_maps].to(like))
        dictionary, coefficients = self.modelled_entries()
        return SpectralModel.of(dictionary, coefficients.to(like), self.is_polychromatic)

    def amount(self, value: float) -> str:
        """A value of a map, in words."""
        return (
            f"{float(f'{1000 * value:.2g}'):g} mg/ml"
            if self.dictionary.unit == DENSITY_UNIT
            else f"{value:.2g}"
        )

    @property
    def choices(self) -> Choices:
        return Choices(**{field.name: self.details.get(field.name) for field in fields(Choices)})

    @property
    def is_polychromatic(self) -> bool:
        """Whether the maps were fitted with the dictionary's detector response."""
        return self.choices.data_term == "polychromatic" and self.dictionary.response is not None

    @property
    def sum_bound(self) -> float | None:
        """The bound that the sum of the maps was held to, if any."""
        return self.choices.sum_bound

    @property
    def scanner(self) -> Scanner | None:
        """The dictionary's scanner, as this scan has refined it."""
        return self.dictionary.scanner

    @property
    def is_scale_free(self) -> bool:
        """Whether the solver left the scale of each map open, so that its values are no amounts."""
        return bool(self.choices.scale_free)

    @property
    def gain(self) -> list[float] | None:
        """For each channel, if the dictionary was calibrated on the scan."""
        return self.choices.gain
