"""What a run prints about its inputs."""

import sys
from collections.abc import Sequence

from adjust_torch.cli.table import one_line
from adjust_torch.pipeline.inputs import Inputs as Inputs


def announce(inputs: Inputs) -> None:
    for note in inputs.notes:
        print(one_line(note))
    warn(inputs.warnings)


def warn(messages: Sequence[str]) -> None:
    for message in messages:
        print(f"warning: {one_line(message)}", file=sys.stderr)
