"""The solve as the command line runs it: with a progress bar, checkpoints and an orderly interruption."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tqdm import tqdm

from adjust_torch.cli import settings
from adjust_torch.cli.config import Config
from adjust_torch.devices import resolve_device
from adjust_torch.pipeline.inputs import Inputs
from adjust_torch.pipeline.job import Workplace
from adjust_torch.pipeline.solve import solve_whole
from adjust_torch.scaling.ranks import Ranks
from adjust_torch.scaling.supervision import Supervision
from adjust_torch.solvers import Result, Status

# No time left is shown, because a solver may stop long before its last iteration.
_BAR = "{desc} |{bar:20}| iteration {n_fmt} of at most {total_fmt}, {elapsed}{postfix}"


@contextmanager
def supervised(solver: str, is_shown: bool = True) -> Iterator[Supervision]:
    """Shows the progress. On Ctrl-C the solve saves a checkpoint, then raises `KeyboardInterrupt`."""
    with progress_bar(solver, is_shown) as show, deferred_interruption() as interruption:
        say = tqdm.write if is_shown else lambda line: None
        yield Supervision(
            is_interrupted=interruption.is_set,
            say=say,
            callback=show,
            warn=lambda line: say(f"warning: {line}"),
        )


def solve_with_checkpoints(config: Config, inputs: Inputs, checkpoint: Path) -> Result:
    """`stages.solve` under supervision. Resumes from `checkpoint` if it exists."""
    method, resources = settings.method(config), settings.resources(config)
    place = Workplace(resources, Ranks(resolve_device(resources.device)))
    with supervised(method.solver) as supervision:
        return solve_whole(inputs, method, place, place.supervising(supervision), checkpoint)


@contextmanager
def progress_bar(solver: str, is_shown: bool = True) -> Iterator[Callable[[Status], None]]:
    redraw_seconds = 0.1 if sys.stderr.isatty() else 10  # A log file gets few lines.

    def show(status: Status) -> None:
        bar.bar_format, bar.total = _BAR, status.max_iterations
        bar.set_postfix(residual=f"{status.residual:.3g}", refresh=False)
        bar.update(status.iteration - bar.n)

    first_line = "{desc}: naming materials and setting up" if solver == "adjust" else "{desc}: setting up"
    with tqdm(desc=solver, bar_format=first_line, mininterval=redraw_seconds, disable=not is_shown) as bar:
        yield show


@contextmanager
def counting_bar(name: str, unit: str) -> Iterator[Callable[[int, int], None]]:
    """For a stage that says how much of how much is done. Shows the time left, from the first call."""
    with ExitStack() as stack:
        bars: list[tqdm] = []

        def show(done: int, total: int) -> None:
            if not bars:
                seconds = 0.1 if sys.stderr.isatty() else 10
                bar = tqdm(desc=name, total=total, unit=f" {unit}", unit_scale=True, mininterval=seconds)
                bars.append(stack.enter_context(bar))
            bars[0].update(done - bars[0].n)

        yield show


@contextmanager
def deferred_interruption(promise: str = "Stopping at the next checkpoint.") -> Iterator[threading.Event]:
    """The first Ctrl-C or SIGTERM only sets the event; a second one acts as usual."""
    interruption = threading.Event()
    defaults = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    # Python lets only the main thread set handlers. Those that a launcher has set stay as they are.
    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in defaults if is_main and signal.getsignal(number) == defaults[number]]

    def restore() -> None:
        for number in taken:
            signal.signal(number, defaults[number])  # type: ignore[arg-type]

    def defer(*_: object) -> None:
        interruption.set()
        # Not `print`, which fails if the signal arrives while the bar is being drawn.
        with suppress(OSError):
            os.write(2, f"\n{promise} Ctrl-C again stops at once, without that.\n".encode())
        restore()

    for number in taken:
        signal.signal(number, defer)
    try:
        yield interruption
    finally:
        restore()
