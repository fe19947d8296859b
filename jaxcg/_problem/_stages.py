"""A solve as two stages in turn: the iteration and the finish.

Each stage begins from a `Summary`, and ends with one whose phase says which stage comes next. So a
batch can run one stage for all of its problems before the other, and an eager solve compiles a
stage only when it gets there.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from jax import Array

from jaxcg._base import _xla
from jaxcg._base._xla import Packed, Packing
from jaxcg._core._state import DONE, FINISHING, Summary

ITERATION, FINISH = "iteration", "finish"

Wanted = Callable[[Summary], Array | bool]


class Stage(Protocol):
    """Its state is its own, except that it has the attribute `summary`."""

    def is_due(self, summary: Summary) -> Array:
        """Whether the solve is in this stage."""

    def begin(self, summary: Summary) -> Any:
        """The stage's first state."""

    def turn(self, state: Any, going: Callable[[Summary], Array]) -> Any:
        """Some of the work. It must not go on once `going` is false."""


def name_of(phase: int) -> str | None:
    """The stage that a solve in this phase is in; `None` if it is done."""
    return None if phase == DONE else FINISH if phase == FINISHING else ITERATION


def is_in(name: str, summary: Summary) -> Array:
    return summary.phase == FINISHING if name == FINISH else summary.phase < FINISHING


class PackedStage:
    """A stage whose state stays packed between two runs."""

    def __init__(self, stage: Stage, first: Any) -> None:
        self._stage, self._first, self.is_due = stage, first, stage.is_due
        self._packing = Packing(first, first.summary.iterate.value.dtype)

    def start(self) -> Packed:
        return self._packing.pack(self._first)

    def state(self, packed: Packed) -> Any:
        return self._packing.unpack(packed)

    def run(self, packed: Packed, wanted: Wanted = lambda summary: True) -> Packed:
        """Go on until the stage is over, or `wanted` is false."""

        def going(summary: Summary) -> Array:
            return self._stage.is_due(summary) & wanted(summary)

        turn = functools.partial(self._packing.apply, lambda state: self._stage.turn(state, going))
        return self._packing.loop(lambda state: going(state.summary), turn, packed)


def run(stage: Stage, state: Any, wanted: Wanted = lambda summary: True) -> Any:
    """The state at the end of the stage, or once `wanted` is false."""
    packed = PackedStage(stage, state)
    return packed.state(packed.run(packed.start(), wanted))


def solve(stages: Sequence[Stage], summary: Summary) -> Summary:
    """Run the stages in turn until the solve is done."""

    def through(stage: Stage, summary: Summary) -> Summary:
        return run(stage, stage.begin(summary)).summary

    def cycle(summary: Summary) -> Summary:
        summary = through(stages[0], summary)
        return _xla.update_if(
            stages[1].is_due(summary), functools.partial(through, stages[1]), summary
        )

    if len(stages) == 1:
        return through(stages[0], summary)
    dtype = summary.iterate.value.dtype
    return _xla.while_loop(lambda summary: summary.phase != DONE, cycle, summary, dtype)
