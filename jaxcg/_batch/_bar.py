"""The progress bar of a batch."""

import sys
import threading
from collections.abc import Hashable
from typing import Any

import jax
from jax import Array, lax

from jaxcg._batch._passes import Report

_WIDTH = 30  # Characters.
_REPORTS = 100  # The most times that a compiled loop calls the host.


class Bar:
    """One line on standard error, for work that is done in equal parts, perhaps concurrently."""

    def __init__(self, problems: int, parts: int, part_size: int) -> None:
        self._problems, self._part_size, self._total = problems, part_size, parts * part_size
        self._ended: dict[Hashable, int] = {}
        self._lock = threading.Lock()

    def update(self, part: Any, ended: Any) -> None:
        """Note how many problems of this part have ended."""
        with self._lock:
            self._ended[int(part)] = int(ended)
            count = sum(self._ended.values())
            filled = "#" * (_WIDTH * count // self._total)
            line = f"[{filled:<{_WIDTH}}] {self._problems * count // self._total}/{self._problems}"
            complete = count == self._total
            print(f"\r{line} problems", end="\n" * complete, file=sys.stderr, flush=True)
            if complete:  # A compiled program keeps its bar for the next call.
                self._ended.clear()

    def reporter(self, part: Array | int) -> Report:
        """The same, for use inside a compiled loop."""
        stride = -(-self._part_size // _REPORTS)

        def report(before: Array, now: Array) -> None:
            due = (now // stride > before // stride) | (now == self._part_size)
            lax.cond(due, lambda: jax.debug.callback(self.update, part, now), lambda: None)

        return report
