"""Long stages as the command line runs them: with a progress bar, and an orderly interruption."""

import math
import os
import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from tqdm import tqdm

from adjust_torch.cli import settings
from adjust_torch.cli.config import Config
from adjust_torch.cli.table import one_line
from adjust_torch.devices import resolve_device
from adjust_torch.pipeline.forecast import FEWEST_ITERATIONS
from adjust_torch.pipeline.inputs import Inputs
from adjust_torch.pipeline.job import Workplace
from adjust_torch.pipeline.solve import solve_whole
from adjust_torch.progress import Watcher, watched_by, watcher
from adjust_torch.scaling.ranks import Ranks
from adjust_torch.scaling.supervision import Supervision
from adjust_torch.solvers import Result, Status

_SOLVING = "solving"
# Seconds before the first line, and between lines. A log file gets few.
_ON_A_TERMINAL, _IN_A_LOG = (0.5, 0.25), (2.0, 10.0)


class Bar(Watcher):
    """One line on the stage that is under way. Stages that end at once leave no trace.

    Attributes:
        tolerance: of the change at which the solver stops, if it has one.
        deadline: when the solve is expected to end, on `clock`; for the stages that cannot count their steps.
        on_preview: takes the quick maps.
    """

    def __init__(self, is_shown: bool = True, clock: Callable[[], float] = time.monotonic) -> None:
        self.is_shown, self.clock = is_shown, clock
        self.tolerance = self.deadline = 0.0
        self.on_preview: Callable[[Result], None] = lambda result: None
        self._lock, self._stage, self._drawn = threading.RLock(), "", 0
        self._news: tuple[float, ...] = ()

    def advance(self, stage: str, done: int, total: int | None) -> None:
        with self._lock:
            if stage != self._stage:
                self.end()
                self._stage, self._start, self._news, self._is_rough = stage, self.clock(), (), False
            self._done, self._total, self._detail, self._residual = done, total, "", ""
            self._last = FEWEST_ITERATIONS
            self._changes: list[tuple[int, float]] = []
            if total:
                self._reach(done, 0)
            if done == total:
                self.end()

    def iterate(self, status: Status) -> None:
        """The solver's callback. In a solve in parts, its iterations fill one step of the stage."""
        with self._lock:
            if self._stage != _SOLVING:
                self.advance(_SOLVING, 0, None)
            self._residual, self._last = f", residual {status.residual:.3g}", self._last_iteration(status)
            self._is_rough = self._last == status.max_iterations and self._done == 0
            self.stepped(status.iteration, status.max_iterations)
            if status.iteration == self._last and self._total is None:
                self._drawn = self._drawn or 1
                self.advance("testing the fit", 0, None)

    def stepped(self, iteration: int, most: int) -> None:
        with self._lock:
            if self._stage == _SOLVING:
                self._detail = f", iteration {iteration}{self._residual}"
                last = most if self._done else min(max(self._last, iteration), most)
                self._reach(self._done, iteration, last)

    def preview(self, result: Result) -> None:
        self.on_preview(result)
        self.advance(_SOLVING, 0, None)

    def announce(self, message: str) -> None:
        self.say(f"warning: {message}", is_error=True)

    def say(self, line: str, is_error: bool = False) -> None:
        with self._lock:
            if self.is_shown:
                self._wipe()
                print(one_line(line), file=sys.stderr if is_error else sys.stdout, flush=True)

    def line(self) -> str:
        now, clock = self.clock(), tqdm.format_interval
        text = f"{self._stage}: {clock(now - self._start)}"
        began, then, first, share = self._news or (0, 0, 0, 0)
        if share <= first:
            left = self.deadline - now
            return text + (f", about {clock(left)} left in all" if left > 0 else "") + self._detail
        left = max((then - began) * (1 - share) / (share - first) - (now - then), 0)
        text += f", {'at most' if self._is_rough else 'about'} {clock(left)} left" * (share < 1)
        return f"{share:4.0%} |{'#' * round(10 * share):<10}| {text}{self._detail}"

    def draw(self, after: float = 0.0) -> None:
        """If the stage has lasted for so many seconds."""
        with self._lock:
            if self._stage and self.is_shown and self.clock() - self._start >= after:
                line, is_terminal = self.line(), sys.stderr.isatty()
                line = line[: shutil.get_terminal_size().columns - 1] if is_terminal else line
                sys.stderr.write(f"\r{line:<{self._drawn}}" if is_terminal else f"{line}\n")
                sys.stderr.flush()
                self._drawn = len(line)

    def end(self) -> None:
        """A stage that was drawn leaves its last line."""
        with self._lock:
            if self._drawn and self.is_shown:
                self.deadline, deadline = 0.0, self.deadline
                self.draw()
                self.deadline = deadline
                sys.stderr.write("\n" * sys.stderr.isatty())
            self._stage, self._drawn = "", 0

    def _reach(self, done: int, iteration: int, last: int = 1) -> None:
        """The pace is taken from the first news on, since a solve may have been resumed."""
        if not self._news:
            self._origin = (self.clock(), done, iteration)
        began, *first = self._origin
        shares = [
            (steps + within / last) / (self._total or 1) for steps, within in (first, (done, iteration))
        ]
        self._news = (began, self.clock(), *shares)

    def _last_iteration(self, status: Status) -> int:
        """Where the change will meet the tolerance, if it goes on falling as a power of the iteration."""
        if not (self.tolerance and status.change) or self._done:  # Later slabs take as many as the first.
            return status.max_iterations
        self._changes.append((status.iteration, status.change))
        if status.change < self.tolerance or len(self._changes) == 1:  # It usually falls as the square.
            usual = math.ceil(status.iteration * math.sqrt(max(status.change / self.tolerance, 1)))
            return min(max(usual, FEWEST_ITERATIONS), status.max_iterations)
        # Of two reports, since every second one follows a revision of the solver's model.
        now, least = min(self._changes[-2:], key=lambda pair: pair[1])
        then, earlier = self._changes[(len(self._changes) - 1) // 2]
        if earlier <= least or least > min(change for _, change in self._changes) or least < self.tolerance:
            return status.max_iterations  # It has stalled, and nothing tells for how long.
        power = math.log(earlier / least) / math.log(now / then)
        growth = min(math.log(least / self.tolerance) / power, 20)
        return min(math.floor(status.iteration * math.exp(growth)) + 1, status.max_iterations)

    def _wipe(self) -> None:
        if self._drawn and sys.stderr.isatty():
            sys.stderr.write(f"\r{' ' * self._drawn}\r")
            sys.stderr.flush()


@contextmanager
def watching(is_shown: bool = True) -> Iterator[Bar]:
    """A bar for every stage within; the one that is already there, if any."""
    if isinstance(bar := watcher(), Bar):
        try:
            yield bar
        finally:
            bar.end()
        return
    bar, is_over = Bar(is_shown), threading.Event()
    first, between = _ON_A_TERMINAL if sys.stderr.isatty() else _IN_A_LOG

    def redraw() -> None:
        wait = first
        while not is_over.wait(wait):
            bar.draw(after=first / 2)
            wait = between

    (thread := threading.Thread(target=redraw, daemon=True)).start()
    try:
        with watched_by(bar):
            yield bar
    finally:
        is_over.set()
        thread.join()
        bar.end()


@contextmanager
def supervised(solver: str, is_shown: bool = True) -> Iterator[Supervision]:
    """Shows the progress. On Ctrl-C the solve saves a checkpoint, then raises `KeyboardInterrupt`."""
    with watching(is_shown) as bar, deferred_interruption() as interruption:
        bar.advance(f"setting up {solver}", 0, None)
        yield Supervision(
            is_interrupted=interruption.is_set,
            say=bar.say,
            callback=bar.iterate,
            warn=lambda line: bar.say(f"warning: {line}"),
        )


def solve_with_checkpoints(config: Config, inputs: Inputs, checkpoint: Path) -> Result:
    """`stages.solve` under supervision. Resumes from `checkpoint` if it exists."""
    method, resources = settings.method(config), settings.resources(config)
    place = Workplace(resources, Ranks(resolve_device(resources.device)))
    with supervised(method.solver) as supervision:
        return solve_whole(inputs, method, place, place.supervising(supervision), checkpoint)


@contextmanager
def progress_bar(solver: str, is_shown: bool = True) -> Iterator[Callable[[Status], None]]:
    """A callback for `reconstruct`."""
    with watching(is_shown) as bar:
        bar.advance(f"setting up {solver}", 0, None)
        yield bar.iterate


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
