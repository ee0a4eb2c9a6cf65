"""What every solver returns."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from adjust_torch.physics import Dictionary


@dataclass(frozen=True)
class Confidence:
    """How firmly one map is named.

    Attributes:
        runner_up: the dictionary entry that fits best in its place; None if no other is left.
        margin: how much worse the runner-up fits, as twice the log of the odds against it; 1e9 if
            there is none.
        certain: False if the name should not be relied on; `Result.warnings` says why.
    """

    runner_up: str | None
    margin: float
    certain: bool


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
        details: what the solver chose or estimated, as values that JSON can hold.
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
