"""Records that check their fields against their annotations. Imports no torch."""

import math
from collections.abc import Callable, Mapping
from dataclasses import fields
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import (
    Annotated,
    Any,
    ClassVar,
    Literal,
    NamedTuple,
    TypeVar,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

from adjust_torch.errors import InputError, did_you_mean

Record = TypeVar("Record")


class Rule(NamedTuple):
    holds: Callable[[Any], bool]
    wanted: str


def is_number(value: Any, kind: type = Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool) and math.isfinite(value)  # type: ignore[arg-type]


def kev_list(example: str, count: int | None = None) -> Rule:
    def holds(value: Any) -> bool:
        is_list = isinstance(value, list | tuple) and count in (None, len(value))
        return is_list and all(is_number(one) and one > 0 for one in value)

    return Rule(holds, f"a list of keV such as {example}")


Count = Annotated[
    int, Rule(lambda value: is_number(value, Integral) and value > 0, "a positive whole number")
]
Seed = Annotated[
    int, Rule(lambda value: is_number(value, Integral) and 0 <= value < 2**63, "a whole number >= 0")
]
Positive = Annotated[float, Rule(lambda value: is_number(value) and value > 0, "a positive number")]
NotNegative = Annotated[float, Rule(lambda value: is_number(value) and value >= 0, "a number >= 0")]

_PLAIN = {NoneType: "null", bool: "true or false", str: "text"}


class Checked:
    """Base of a dataclass. A field of another type than those above is left to the code that uses it."""

    # What stands before a field's name in its key on the command line.
    prefix: ClassVar[str] = ""

    def __post_init__(self) -> None:
        hints = get_type_hints(type(self), include_extras=True)
        for field in fields(self):  # type: ignore[arg-type]
            value, hint = getattr(self, field.name), hints[field.name]
            if not (rule := _rule(hint)).holds(value):
                choices = map(str, get_args(hint)) if get_origin(hint) is Literal else []
                key = field.metadata.get("key", self.prefix + field.name)
                raise InputError(
                    f"{key} must be {rule.wanted}, not {value!r}.{did_you_mean(str(value), choices)}"
                )


def record(kind: type[Record], values: Mapping[str, Any]) -> Record:
    """A `Checked` record from a user's keys."""
    known = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    for name in values.keys() - known:
        key = getattr(kind, "prefix", "") + name
        raise InputError(f"There is no key {key}; choose from {', '.join(known)}.{did_you_mean(name, known)}")
    return kind(**values)


def _rule(hint: Any) -> Rule:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return arguments[1]
    if origin is Literal:
        return Rule(arguments.__contains__, " or ".join(map(str, arguments)).replace("None", "null"))
    if origin in (Union, UnionType):
        rules = [_rule(argument) for argument in arguments]
        wanted = " or ".join(rule.wanted for rule in rules)
        return Rule(lambda value: any(rule.holds(value) for rule in rules), wanted)
    return Rule(lambda value: hint not in _PLAIN or isinstance(value, hint), _PLAIN.get(hint, ""))
