"""The error and the warning that this package raises for its users."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Input that cannot be used. The message is one line that names the cause and the fix."""


class WriteError(InputError):
    """A file cannot be written, as on a full disk. What it was to hold is still at hand."""


class AdjustWarning(UserWarning):
    """A result was produced, but there is a reason to doubt part of it."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A hint to append to an error message: the nearest choice, or nothing."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(word.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
