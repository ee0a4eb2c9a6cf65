"""The command line as a rank of the tests runs it: without figures, and dying where it is told to."""

import os
import signal

from adjust_torch.scaling.descent import PartDescent

from adjust_torch import run
from adjust_torch.cli import outputs

revise = PartDescent.revise


def revise_or_die(descent, iteration):
    if os.environ["RANK"] == "1" and str(iteration) == os.environ.get("DIE_AT_ITERATION"):
        os.kill(os.getpid(), signal.SIGKILL)
    revise(descent, iteration)


PartDescent.revise = revise_or_die
outputs._write_pictures = lambda *arguments: None
run.main()
