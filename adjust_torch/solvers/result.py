"""What every solver returns."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any, Literal

from torch import Tensor

from adjust_torch.physics import Dictionary
from adjust_torch.physics.scanner import Scanner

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


@dataclass(frozen=True)
class Verdict:
    """Whether the model explains the data to their noise.

    Attributes:
        cause: the likeliest reason why it does not; None if it does.
        spectral_misfit: what no amounts of the materials explain, beyond noise, as a share of the data.
        spatial_misfit: what the materials could explain but their maps do not, beyond noise, as a share of
            the data. The grid's own error is part of it.
    """

    cause: Cause | None
    spectral_misfit: float
    spatial_misfit: float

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
class Choices:
    """What a solver chose or estimated; None for whatever it did not look at.

    Attributes:
        sum_bound: that the sum of the maps was held to; None for no bound.
        scale_free: whether the scale of each map was left open.
        spectral_rank: the independent spectra in the scan.
        energy_offset, gain: of a calibrated dictionary, in keV and for each channel.
    """

    data_term: Literal["linear", "polychromatic"] | None = None
    likelihood: Literal["gaussian", "poisson"] | None = None
    tv_weight: float | None = None
    sum_bound: float | None = None
    scale_free: bool | None = None
    spectral_rank: int | None = None
    energy_offset: float | None = None
    gain: list[float] | None = None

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
        warnings: reasons for doubt, a sentence each.
        details: the fields of `choices` and whatever else the solver reports, as values that JSON can hold.
        verdict: the test of fit.
        regions: by region and then by material. The regions are those given to `reconstruct`, or else the
            object's uniform ones, named "1", "2", ... from the largest down.
        region_labels: (*grid) int16, the place of each voxel's region in `regions`, counted from 1; 0 for
            none. Where regions overlap, the later one shows.
        deviations: like `maps`: the standard deviation that noise gives a voxel before the prior smooths it.
        detection_limits: for each entry without a map, the value in the maps' unit that a rod a tenth as
            wide as the grid could have without showing. Infinite if the other materials can mimic it.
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
