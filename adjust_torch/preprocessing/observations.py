"""What is told to the user about a scan."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import groupby


@dataclass
class Observations:
    """Attributes:
    notes: what was read, assumed and corrected, a sentence each.
    warnings: reasons to doubt that the scan was read rightly.
    suspects: slight flaws that remain, which become warnings if the maps do not fit the scan.
    """

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    suspects: list[str] = field(default_factory=list)


def listed(numbers: Iterable[int]) -> str:
    """Rising numbers as "3, 40 to 45", cut short after six such items."""
    runs = [[number for _, number in run] for _, run in groupby(enumerate(numbers), lambda at: at[1] - at[0])]
    items = [f"{run[0]}" + f" to {run[-1]}" * (len(run) > 1) for run in runs]
    return ", ".join(items[:6]) + ", ..." * (len(items) > 6)
