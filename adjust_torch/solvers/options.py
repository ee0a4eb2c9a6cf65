"""The options that all solvers share, and the checks on every solver's options."""

from dataclasses import dataclass, fields
from numbers import Integral, Real
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from adjust_torch.errors import InputError


@dataclass(frozen=True, kw_only=True)
class SolverOptions:
    """Base of each solver's `Options`. Values must match their annotation, and numbers be non-negative.

    Attributes:
        max_iterations: the most iterations to do.
        check_every: iterations between looks at the residual, for stopping, history and the callback.
            These are the only times at which the loop waits for a GPU.
        seed: of whatever the solver draws at random.
    """

    max_iterations: int = 1000
    check_every: int = 10
    seed: int = 0

    def __post_init__(self) -> None:
        hints = get_type_hints(type(self))
        for field in fields(self):
            value, hint = getattr(self, field.name), hints[field.name]
            if not _matches(value, hint):
                raise InputError(f"{field.name} must be {_describe(hint)}, not {value!r}.")
        self.require_positive("max_iterations", "check_every")

    def require_positive(self, *names: str) -> None:
        for name in names:
            if getattr(self, name) == 0:
                raise InputError(f"{name} must be greater than 0.")

    def is_check(self, iteration: int) -> bool:
        """Whether to report after this many iterations."""
        return iteration % self.check_every == 0 or iteration == self.max_iterations


def _matches(value: Any, hint: Any) -> bool:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        return any(_matches(value, argument) for argument in arguments)
    if origin is Literal:
        return value in arguments
    if origin is not None:
        return isinstance(value, list | tuple) and all(_matches(item, arguments[0]) for item in value)
    if hint in (int, float):
        is_number = isinstance(value, Integral if hint is int else Real) and not isinstance(value, bool)
        return is_number and 0 <= value < float("inf")
    return isinstance(value, hint)


def _describe(hint: Any) -> str:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        return " or ".join(map(_describe, arguments))
    if origin is Literal:
        return " or ".join(map(repr, arguments))
    if origin is not None:
        return f"a list, each item {_describe(arguments[0])}"
    words = {int: "a whole number >= 0", float: "a number >= 0", bool: "true or false", str: "text"}
    return words.get(hint, "None")
