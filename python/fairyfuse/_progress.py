"""Shows long work on standard error, and passes notices to the logger `fairyfuse`."""

from __future__ import annotations

import logging
import shutil
import sys
import time
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from typing_extensions import Self

_QUIET_SECONDS = 0.3
_REDRAW_SECONDS = 0.1
_BAR_WIDTH = 24


class Reporter:
    """A bar for one call, which leaves no trace. Work that takes only a moment shows none."""

    def __init__(self, shown: bool | None) -> None:
        """By default it is shown in a terminal and in a notebook."""
        self._is_shown = sys.stderr is not None and (_is_watched() if shown is None else shown)
        self._next_drawing = time.monotonic() + _QUIET_SECONDS
        self._width = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._draw("")

    def step(self, task: str, done: int, total: int) -> None:
        if self._is_shown and done < total and time.monotonic() >= self._next_drawing:
            self._next_drawing = time.monotonic() + _REDRAW_SECONDS
            bar = f" [{'#' * (_BAR_WIDTH * done // total):{_BAR_WIDTH}}] {100 * done // total:3}%"
            # A line that wraps cannot be drawn over.
            room = shutil.get_terminal_size().columns - 1
            self._draw((_printable(task)[: max(0, room - len(bar))] + bar)[-room:])

    def notice(self, text: str) -> None:
        self._draw("")
        logging.getLogger("fairyfuse").warning("%s", _printable(text))

    def _draw(self, line: str) -> None:
        if line or self._width:
            sys.stderr.write(f"\r{line:{self._width}}" + ("" if line else "\r"))
            sys.stderr.flush()
            self._width = len(line)


def _is_watched() -> bool:
    is_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "marimo"))
    return is_notebook or getattr(sys.stderr, "isatty", bool)()


def _printable(text: str) -> str:
    """A name from a model's files must not control the terminal."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
