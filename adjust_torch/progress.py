"""How far a long computation has come. Its stages tell whoever watches, and cost nothing if nobody does."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")


class Watcher:
    """Subclass it to show progress."""

    def advance(self, stage: str, done: int, total: int | None) -> None:
        """So many of a stage's steps are done. Their `total` is None if it is not known."""

    def stepped(self, iteration: int, most: int) -> None:
        """The descent has taken this step, of at `most` so many. Only some steps reach its callback."""

    def preview(self, result: Any) -> None:
        """The quick maps of the default solver, as a `Result` without a verdict. Copy what you keep."""

    def announce(self, message: str) -> None:
        """A warning that is known before the solve, which may then not be worth waiting for."""


_WATCHER = ContextVar("watcher", default=Watcher())  # noqa: B039


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    token = _WATCHER.set(watcher)
    try:
        yield
    finally:
        _WATCHER.reset(token)


def watcher() -> Watcher:
    return _WATCHER.get()


def tracked(stage: str, items: Sequence[Item]) -> Iterator[Item]:
    for done, item in enumerate(items):
        watcher().advance(stage, done, len(items))
        yield item
    watcher().advance(stage, len(items), len(items))
