"""A solver or a prior from outside the package: given as an object, or by its import path."""

import inspect
import pkgutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from adjust_torch.devices.kernels import first_line
from adjust_torch.errors import InputError
from adjust_torch.tensors import as_float_tensor


class UserCode:
    """What takes one argument, or a class or function that builds such a thing. Checked, but not yet called.

    Args:
        source: the object, or its path, as in "my_package.module:function".
        role: "solver" or "prior".
        options: keyword arguments for it.
        offered: more of those, which it gets only if it takes them.
    """

    def __init__(self, source: Any, role: str, options: Mapping[str, Any], **offered: Any) -> None:
        name = source if isinstance(source, str) else getattr(source, "__name__", type(source).__name__)
        self.title = f"The {role} {name!r}"
        self._target = _imported(source, self.title) if isinstance(source, str) else source
        if not callable(self._target):
            raise InputError(
                f"The {role} must be a function, a module or the import path of one, as in "
                f"my_package.module:function, not a {type(self._target).__name__}."
            )
        refusal_of = partial(_refusal, self._target)
        leaves_no_room = refusal_of(None, **options) is not None and refusal_of(**options) is None
        self.is_builder = inspect.isclass(self._target) or leaves_no_room
        first = [] if self.is_builder else [None]
        self._options = {**options} if refusal_of(*first, **offered, **options) else {**offered, **options}
        if refusal := refusal_of(*first, **self._options):
            raise InputError(f"{self.title} cannot be called with its options: {refusal}.")

    def built(self) -> Callable[[Any], Any]:
        if not self.is_builder:
            return partial(self._target, **self._options) if self._options else self._target
        with blamed(f"{self.title} cannot be built"):
            built = self._target(**self._options)
        if not callable(built):
            raise InputError(f"{self.title} must take an argument, or else return a function that does.")
        return built

    def output(self, values: Any, like: Tensor) -> Tensor:
        """What it returned, on the device and in the precision of `like`."""
        if values is None or isinstance(values, Mapping | str):
            raise InputError(f"{self.title} returned {values!r:.40}, but must return the maps.")
        if isinstance(values, list | tuple) and any(isinstance(one, Tensor) for one in values):
            if len({getattr(one, "shape", None) for one in values}) > 1:
                raise InputError(
                    f"{self.title} returned {len(values)} things, but must return only the maps."
                )
            values = torch.stack([torch.as_tensor(one) for one in values])
        return as_float_tensor(values, f"What t{self.title[1:]} returned").detach().to(like).contiguous()


@contextmanager
def blamed(opening: str) -> Iterator[None]:
    """An error in the user's code as one line. It stays the cause, so Python still shows its traceback."""
    try:
        yield
    except (MemoryError, torch.OutOfMemoryError):
        raise
    except Exception as error:
        raise InputError(f"{opening}: {first_line(error)}") from error


def _imported(path: str, title: str) -> Any:
    try:
        return pkgutil.resolve_name(path)
    except Exception as error:  # Importing runs the user's code.
        raise InputError(
            f"{title} cannot be imported ({first_line(error)}). Write my_package.module:function, for a "
            "package that is installed, on PYTHONPATH or in the working folder."
        ) from error


def _refusal(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> str | None:
    """Why its signature rules out this call."""
    try:
        inspect.signature(function).bind(*arguments, **options)
    except TypeError as error:
        return str(error)
    except ValueError:  # Compiled functions have none.
        pass
    return None
