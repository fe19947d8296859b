"""The solver state of release 1.0.0, as its files and its pickles hold it, and its conversion.

The conversion keeps the iterate, the direction with its memory, the counts and the history, so the
solve goes on from where it was. What the stopping rule had noted starts afresh. It works on a batch
of states too, whose arrays have leading axes.
"""

import collections
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import _vectors
from jaxcg._core._divergence import Start
from jaxcg._core._point import EvaluatedPoint
from jaxcg._core._progress import ProgressState
from jaxcg._core._state import DONE, ITERATING, BestPoint, IterationState
from jaxcg._core._stationarity import FIRST_ROUND, StationarityMemory
from jaxcg._direction._conjugate_gradient import ConjugateGradientState
from jaxcg._direction._diagonal import DiagonalScaling
from jaxcg._direction._history import PairHistory
from jaxcg._direction._lbfgs import LbfgsState
from jaxcg._direction._restart import RestartState
from jaxcg._direction._rule import Direction
from jaxcg._optax._states import StoredDirection, StoredHistory, StoredScaling
from jaxcg.linesearch._conditions import HagerZhangState
from jaxcg.linesearch._state import SearchMemory

_SEARCH, _DONE = 1, 6  # Two of its phases. Between steps, the only other one is a remedial search.

Run = collections.namedtuple(
    "Run",
    "here status nit nfev njev phase paused course search watch best best_value history",
)
Sample = collections.namedtuple("Sample", "x value grad aux slope grad_norm x_norm direction_norm")
Watch = collections.namedtuple(
    "Watch",
    "first_value first_size unit value claimed grad_norm idle patience revived cornered "
    "passed rough",
)
Search = collections.namedtuple(
    "Search",
    "verdict step probing aimed exacting probes trials budget start left right widths repeats "
    "lowest_step lowest_value retreating misfit noise first_size carried",
)


def convert(run: Run) -> IterationState:
    here, watch, search = run.here, run.watch, run.search
    grad_norm = jnp.where(jnp.isnan(here.slope), jnp.nan, here.grad_norm)
    count = jnp.zeros_like(run.nit)
    return IterationState(
        iterate=EvaluatedPoint(here.x, here.value, here.grad, here.aux, grad_norm, here.x_norm),
        direction=_direction(run),
        search_memory=SearchMemory(
            search.start[1], search.first_size, search.noise, search.misfit, search.carried
        ),
        start=Start(watch.first_value, watch.first_size),
        progress=ProgressState(watch.value, watch.claimed, watch.grad_norm, watch.unit, count),
        test_memory=StationarityMemory(_vectors.zeros_like(here.x), count + FIRST_ROUND, count + 1),
        best=BestPoint(run.best, run.best_value),
        phase=jnp.where(run.phase == _DONE, DONE, count + ITERATING),
        paused=run.paused,
        status=jnp.where(run.phase == _DONE, run.status, count - 1),
        nit=run.nit,
        nfev=run.nfev,
        njev=run.njev,
        history=run.history,
    )


def _direction(run: Run) -> Direction:
    course, search = run.course, run.search
    restart = RestartState(course.age, course.quadratic)
    state: Any = ConjugateGradientState(
        course.turns, restart, *course.preconditioned or (None, None)
    )
    if (memory := course.memory) is not None:
        projection = memory.projection / course.scale[..., None]
        history = PairHistory(*memory._replace(projection=projection))
        scaling = None
        if course.spread is not None:
            steps, changes = ([*map(_for_each_part, sums, run.here.x)] for sums in course.spread)
            scaling = DiagonalScaling(steps, changes, course.turns)
        state = LbfgsState(history, scaling, restart)
    # The pending search knows the slope and the first step, whichever phase it belongs to.
    fresh = course.cold & (run.phase == _SEARCH)
    return Direction(course.direction, course.unit, search.start[2], search.step, fresh, state)


def _for_each_part(sums: Array, variable: Array) -> Array:
    """Both parts of a complex variable shared one sum."""
    return jax.lax.complex(sums, sums) if jnp.iscomplexobj(variable) else sums


def from_arrays(arrays: Mapping[str, Array]) -> IterationState:
    """The state from the arrays of a file, which are named by their fields, as in `here.x.0`."""

    def read(name: str) -> Any:
        """The array of this name, or the list of those numbered under it, or else `None`."""
        if name in arrays:
            return arrays[name]
        count = sum(key.rpartition(".")[0] == name for key in arrays)
        return [arrays[f"{name}.{index}"] for index in range(count)] or None

    def read_tuple(kind: Any, name: str, **given: Any) -> Any:
        if not any(key.startswith(f"{name}.") for key in arrays):
            return None
        return kind(*(given[f] if f in given else read(f"{name}.{f}") for f in kind._fields))

    gradient = read("course.preconditioned.0")
    course = read_tuple(
        StoredDirection,
        "course",
        preconditioned=gradient and (gradient, read("course.preconditioned.1")),
        memory=read_tuple(StoredHistory, "course.memory"),
        spread=read_tuple(StoredScaling, "course.spread"),
    )
    start = [read(f"search.start.{field}") for field in ("step", "value", "slope")]
    carried = read_tuple(HagerZhangState, "search.carried") or ()
    parts = {
        "here": read_tuple(Sample, "here"),
        "course": course,
        "search": read_tuple(Search, "search", start=start, left=None, right=None, carried=carried),
        "watch": read_tuple(Watch, "watch"),
    }
    return convert(Run(*(parts[f] if f in parts else read(f) for f in Run._fields)))
