"""Dataclasses whose fields pydantic checks against their annotations, with errors of one line.

Text in an `Annotated` says what is wanted. pydantic loads at the first check, so that `--help` need not wait.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import cache
from numbers import Real
from types import NoneType, UnionType
from typing import Annotated, Any, ClassVar, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from annotated_types import Ge, Gt, Lt

from adjust_torch.errors import InputError, did_you_mean

Record = TypeVar("Record")

Count = Annotated[int, Gt(0), "a positive whole number"]
Seed = Annotated[int, Ge(0), Lt(2**63), "a whole number >= 0"]
Positive = Annotated[float, Gt(0), "a positive number"]
NotNegative = Annotated[float, Ge(0), "a number >= 0"]


class Checked:
    """Base of a dataclass. Values stay as they were given; a field of type `Any` is left to its user."""

    # What stands before a field's name in its key on the command line.
    prefix: ClassVar[str] = ""
    words: ClassVar[dict[Any, str]] = {
        NoneType: "null",
        bool: "true or false",
        str: "text",
        int: "a whole number",
        float: "a number",
        Callable: "a function",
    }

    def __post_init__(self) -> None:
        kind: Any = type(self)
        for field in fields(kind):
            value, hint = getattr(self, field.name), _hints(kind)[field.name]
            if hint is Any or value is field.default or self._accepts(_plain(value), hint):
                continue
            key, given = field.metadata.get("key", self.prefix + field.name), " ".join(repr(value).split())
            advice = did_you_mean(value, _choices(hint)) if isinstance(value, str) else ""
            raise InputError(f"{key} must be {self._wanted(hint)}, not {given[:80]}.{advice}")

    def _accepts(self, value: Any, hint: Any) -> bool:
        try:
            _adapter(hint).validate_python([value])
        except ValueError:
            return False
        return True

    def _wanted(self, hint: Any) -> str:
        origin, arguments = get_origin(hint), get_args(hint)
        if origin is Annotated:
            return next((one for one in arguments[::-1] if isinstance(one, str)), self._wanted(arguments[0]))
        if origin in (Union, UnionType):
            return " or ".join(map(self._wanted, arguments))
        if origin is Literal:
            return " or ".join(map(str, arguments))
        if origin is list:
            return f"a list, each item {self._wanted(arguments[0])}"
        return self.words.get(origin or hint) or f"a {(origin or hint).__name__}"


def record(kind: type[Record], values: Mapping[str, Any], noun: str = "key") -> Record:
    """A `Checked` record from a user's keys."""
    known = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    for name in map(str, values.keys() - known):
        key, choices = getattr(kind, "prefix", "") + name, ", ".join(known)
        raise InputError(f"There is no {noun} {key}; choose from {choices}.{did_you_mean(name, known)}")
    return kind(**values)


def is_number(value: Any, kind: type = Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool) and math.isfinite(value)  # type: ignore[arg-type]


@cache
def _hints(kind: type) -> dict[str, Any]:
    return get_type_hints(kind, include_extras=True)


@cache
def _adapter(hint: Any) -> Any:
    """Of a list, because pydantic takes no configuration for a dataclass on its own."""
    from pydantic import ConfigDict, TypeAdapter

    config = ConfigDict(strict=True, allow_inf_nan=False, arbitrary_types_allowed=True)
    return TypeAdapter(list[hint], config=config)


def _plain(value: Any) -> Any:
    """With lists for tuples, and Python's numbers for NumPy's."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.item() if type(value).__module__ == "numpy" and getattr(value, "ndim", 1) == 0 else value


def _choices(hint: Any) -> list[str]:
    if get_origin(hint) is Literal:
        return [one for one in get_args(hint) if isinstance(one, str)]
    return [choice for argument in get_args(hint) for choice in _choices(argument)]
