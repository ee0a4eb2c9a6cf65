"""How a command fails: in one line, and never because its own messages cannot be written."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any

from adjust_torch.cli.table import one_line
from adjust_torch.errors import InputError

INTERRUPTED = 130
# What a run does last, however it ends. Hydra itself calls nobody back once a job of a sweep has failed.
AT_THE_END = ExitStack()


def exit_code(command: Callable[[], int | None], failure: int = 1) -> int:
    """Run `command`, and print why it failed if it did."""
    try:
        with forgiving_output():
            return command() or 0
    except KeyboardInterrupt as interruption:
        return interrupted(interruption)
    except Exception as error:
        if (message := explanation(error)) is None:
            raise
        print(f"error: {one_line(message)}", file=sys.stderr)
        return failure


def interrupted(interruption: KeyboardInterrupt) -> int:
    print(one_line(f"Interrupted. {interruption}"), file=sys.stderr)
    return INTERRUPTED


def explanation(error: Exception) -> str | None:
    """None for a fault of ours, whose traceback is worth seeing."""
    if isinstance(error, InputError | OSError):
        return str(error)
    # torch reports a failed allocation as a RuntimeError.
    if isinstance(error, MemoryError) or "out of memory" in str(error) or "allocate memory" in str(error):
        return "Out of memory. Use a smaller grid, fewer views or fewer channels."
    return None


@contextmanager
def forgiving_output() -> Iterator[None]:
    """A log on a full disk, a closed pipe or a console in a legacy encoding must not cost the work."""
    with redirect_stdout(_Forgiving(sys.stdout)), redirect_stderr(_Forgiving(sys.stderr)):  # type: ignore[type-var]
        yield


class _Forgiving:
    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        encoding = self._stream.encoding or "utf-8"
        with suppress(OSError):
            self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        with suppress(OSError):
            self._stream.flush()
