"""The solve as the command line runs it: with a progress bar, checkpoints and an orderly interruption."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from tqdm import tqdm

from adjust_torch.cli.config import Config
from adjust_torch.cli.inputs import Inputs
from adjust_torch.cli.stages import solve, solver_arguments
from adjust_torch.devices import resolve_device
from adjust_torch.errors import InputError
from adjust_torch.io.checkpoints import Fingerprint, fingerprint, load_checkpoint, save_checkpoint
from adjust_torch.solvers import Result, State, Status

# No time left is shown, because a solver may stop long before its last iteration.
_BAR = "{desc} |{bar:20}| iteration {n_fmt} of at most {total_fmt}, {elapsed}{postfix}"


def solve_with_checkpoints(config: Config, inputs: Inputs, checkpoint: Path) -> Result:
    """Resumes from `checkpoint` if it exists. On Ctrl-C it saves one, then raises `KeyboardInterrupt`."""
    identity = cache(lambda: _identity(config, inputs))  # Most runs end before they need it.
    resume = _saved_state(config, checkpoint, identity()) if checkpoint.exists() else None
    interval, last_saved = config["checkpoint_seconds"], time.monotonic()

    def callback(status: Status) -> None:
        nonlocal last_saved
        show(status)
        is_interrupted = interruption.is_set()
        if is_interrupted or (interval is not None and time.monotonic() - last_saved >= interval):
            save_checkpoint(checkpoint, status.state(), identity())
            last_saved = time.monotonic()
        if is_interrupted:
            raise KeyboardInterrupt(
                f"Saved iteration {status.iteration}. To resume, repeat the command with "
                f"output_dir={checkpoint.parent}"
            )

    with progress_bar(config["solver"]["name"]) as show, deferred_interruption() as interruption:
        return solve(config, inputs, callback, resume)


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


def _saved_state(config: Config, checkpoint: Path, identity: Fingerprint) -> State | None:
    try:
        state = load_checkpoint(checkpoint, identity, resolve_device(config["device"]))
    except InputError:
        if not config["overwrite"]:
            raise
        return None
    print(f"Resuming from {checkpoint}.")
    return state


def _identity(config: Config, inputs: Inputs) -> Fingerprint:
    from adjust_torch import __version__

    return fingerprint(
        sinograms=inputs.sinograms,
        photons=inputs.photons,
        mask=inputs.mask,
        geometry=inputs.projector.geometry.to_dict(),
        dictionary=inputs.dictionary.spectra,
        response=inputs.dictionary.response,
        names=inputs.dictionary.names,
        n_materials=inputs.n_materials,
        solver=solver_arguments(config, inputs),
        version=__version__,
    )


@contextmanager
def deferred_interruption() -> Iterator[threading.Event]:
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
        os.write(2, b"\nStopping at the next checkpoint. Ctrl-C again stops at once, without one.\n")
        restore()

    for number in taken:
        signal.signal(number, defer)
    try:
        yield interruption
    finally:
        restore()
