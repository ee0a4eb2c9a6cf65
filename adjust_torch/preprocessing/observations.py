"""What is told to the user about a scan."""

from dataclasses import dataclass, field


@dataclass
class Observations:
    """Attributes:
    notes: what was read, assumed and corrected, a sentence each.
    warnings: reasons to doubt that the scan was read rightly.
    """

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
