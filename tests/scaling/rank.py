"""The command line as a rank of the tests runs it: without figures, and dying where it is told to."""

import os
import signal

from adjust_torch import run
from adjust_torch.cli import outputs
from adjust_torch.solvers.joint.maps.descent import Descent

step = Descent.step


def step_or_die(descent, iteration):
    if os.environ["RANK"] == "1" and str(iteration) == os.environ.get("DIE_AT_ITERATION"):
        os.kill(os.getpid(), signal.SIGKILL)
    step(descent, iteration)


Descent.step = step_or_die
outputs._write_pictures = lambda *arguments: None
run.main()
