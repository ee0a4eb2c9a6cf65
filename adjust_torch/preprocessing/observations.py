"""What is told to the user about a scan."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain, groupby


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

    @classmethod
    def joined(cls, each: Sequence["Observations"], channels: Sequence[range] = ()) -> "Observations":
        """Every line once. One that holds for only some of the `channels` begins with those."""
        whole = cls()
        for kind, lines in vars(whole).items():
            for line in dict.fromkeys(line for one in each for line in getattr(one, kind)):
                own = [run for run, one in zip(channels, each, strict=False) if line in getattr(one, kind)]
                is_shared = len(own) == len(channels)
                lines.append(line if is_shared else f"{channel_names([*chain(*own)]).capitalize()}: {line}")
        return whole


def channel_names(channels: Sequence[int]) -> str:
    return f"channel{'s' * (len(channels) > 1)} {listed(channels)}"


def listed(numbers: Iterable[int]) -> str:
    """Rising numbers as "3, 40 to 45", cut short after six such items."""
    runs = [[number for _, number in run] for _, run in groupby(enumerate(numbers), lambda at: at[1] - at[0])]
    items = [f"{run[0]}" + f" to {run[-1]}" * (len(run) > 1) for run in runs]
    return ", ".join(items[:6]) + ", ..." * (len(items) > 6)
