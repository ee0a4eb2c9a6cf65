"""The options that all solvers share, and the checks on every solver's options."""

from dataclasses import dataclass
from types import NoneType
from typing import Any

from adjust_torch.checks import Checked, is_number
from adjust_torch.errors import InputError


@dataclass(frozen=True, kw_only=True)
class SolverOptions(Checked):
    """Base of each solver's `Options`. Values must match their annotation, and numbers be non-negative.

    Attributes:
        max_iterations: the most iterations to do.
        check_every: iterations between looks at the residual, for stopping, history and the callback.
            These are the only times at which the loop waits for a GPU.
        seed: of whatever the solver draws at random.
    """

    words = Checked.words | {int: "a whole number >= 0", float: "a number >= 0", NoneType: "None"}

    max_iterations: int = 1000
    check_every: int = 10
    seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.require_positive("max_iterations", "check_every")

    def require_positive(self, *names: str) -> None:
        for name in names:
            if getattr(self, name) == 0:
                raise InputError(f"{name} must be greater than 0.")

    def is_check(self, iteration: int) -> bool:
        """Whether to report after this many iterations."""
        return iteration % self.check_every == 0 or iteration == self.max_iterations

    def _accepts(self, value: Any, hint: Any) -> bool:
        items = value if isinstance(value, list) else [value]
        return super()._accepts(value, hint) and not any(is_number(item) and item < 0 for item in items)
