"""The state formats of earlier releases, as the durable parts of the present one."""

import collections
import itertools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import _vectors
from jaxcg._base._result import Status
from jaxcg._core._state import SolveState
from jaxcg._direction import _scaling
from jaxcg._optax._states import StoredDirection, StoredHistory, StoredScaling
from jaxcg._storage import _format
from jaxcg._storage._format import Parts
from jaxcg.linesearch._conditions import HagerZhangState

# State format 1, of release 1.0.0.
#
# The conversion keeps the iterate, the direction with its memory, the counts and the history, so
# the solve goes on from where it was. What the stopping rule had noted starts afresh. It works on a
# batch of states too, whose arrays have leading axes.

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


def from_release_1(run: Run) -> Parts:
    here, course, search = run.here, run.course, run.search
    grad_norm = jnp.where(jnp.isnan(here.slope), jnp.nan, here.grad_norm)
    # The pending search knows the slope and the first step, whichever phase it belongs to.
    fresh = course.cold & (run.phase == _SEARCH)
    return _learnt(run) | _format.named(
        (_format.POINT, (here.x, here.value, here.grad, here.aux, grad_norm, here.x_norm, None)),
        (_format.COUNTS, (run.nit, run.nfev, run.njev, run.history)),
        (_format.START, (run.watch.first_value, grad_norm, run.watch.first_size)),
        (_format.BEST, (run.best, run.best_value)),
        (_format.DIRECTION, (course.direction, course.unit, search.start[2], search.step, fresh)),
        (_format.HAGER_ZHANG, search.carried),
        (["status"], [jnp.where(run.phase == _DONE, run.status, int(Status.RUNNING))]),
    )


def _learnt(run: Run) -> Parts:
    course = run.course
    if (memory := course.memory) is None:
        preconditioned = course.preconditioned or (None, None)
        return _format.named((_format.CONJUGACY, (course.turns, *preconditioned)))
    pairs = memory._replace(projection=memory.projection / course.scale[..., None])
    sums = [[*map(_for_each_part, sums, run.here.x)] for sums in course.spread or ()]
    return _format.named((_format.PAIRS, pairs), (_format.SUMS, sums and [*sums, course.turns]))


def with_scales_like(run: SolveState, like: SolveState) -> SolveState:
    """The state with scales that have yet to be learnt, if only `like` has any.

    Without memory, `"auto"` of this release had none. Nor had a named method, up to release 1.1.2.
    Some named methods then also had Hager and Zhang's search, whose averages are no longer needed.
    """
    direction, state = run.direction, run.direction.state
    if like.direction.state.scales is None:
        return run
    if not like.search_memory.rule_state:
        run = run._replace(search_memory=run.search_memory._replace(rule_state=()))
    if state.curvature:
        return run
    sums = _scaling.init_scaling(direction.vector, jnp.zeros_like(direction.slope))
    state = state._replace(scales=_vectors.ones_like(direction.vector), scaling=sums)
    return run._replace(direction=direction._replace(state=state))


def _for_each_part(sums: Array, variable: Array) -> Array:
    """Both parts of a complex variable shared one sum."""
    return jax.lax.complex(sums, sums) if jnp.iscomplexobj(variable) else sums


def from_file_1(arrays: Mapping[str, Array]) -> Parts:
    """The parts from the arrays of a file, which are named by their fields, as in `here.x.0`."""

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
    return from_release_1(Run(*(parts[f] if f in parts else read(f) for f in Run._fields)))


# State format 2, of releases 1.1.0 to 1.1.2.
#
# Its files number the arrays of each part in the order of a pytree's leaves, and its pickles hold
# the same parts as nested tuples. Both work for a batch of states too, whose arrays have leading
# axes.

_LAST_PHASE = 6  # Its last phase.
_TREES = ("direction", "line_search", "start", "progress", "stationarity", "best")


def from_pickle_2(point: Any, *fields: Any) -> Parts:
    """The parts, from the fields of the class that held them."""
    trees = map(jax.tree.leaves, fields[: len(_TREES)])
    old = dict(zip(_format.POINT, point, strict=False)) | dict(zip(_TREES, trees, strict=True))
    names = ("phase", "paused", "status", *_format.COUNTS)
    return from_release_2(old | dict(zip(names, fields[len(_TREES) :], strict=True)))


def from_release_2(old: Mapping[str, Any]) -> Parts:
    """`old` has a list of arrays under each name that a file numbers."""
    first_value, size = old["start"]
    *best, best_value = old["best"]
    status = np.where(
        np.asarray(old["phase"]) == _LAST_PHASE, old["status"], np.int32(Status.RUNNING)
    )
    kept = _format.POINT + _format.COUNTS
    return _direction(old["direction"], old["x"]) | _format.named(
        (kept, [old.get(name) for name in kept]),
        (_format.START, (first_value, old["gradient_norm"], size)),
        (_format.BEST, (best, best_value)),
        (_format.HAGER_ZHANG, old["line_search"][4:]),
        (["status"], [status]),
    )


def _direction(arrays: list[Any], x: list[Any]) -> Parts:
    """The arrays do not say which rule they belong to, but their types and shapes show it."""
    rest, parts = list(arrays), {}

    def take(names: list[str], vectors: int) -> None:
        """Name the next arrays. So many of the names, from the first on, stand for vectors."""
        for name, is_vector in itertools.zip_longest(names, [True] * vectors):
            parts[name] = [rest.pop(0) for _ in x] if is_vector else rest.pop(0)

    def is_count() -> bool:
        return rest[0].dtype == np.int32

    take(_format.DIRECTION, vectors=1)
    has_pairs = rest[0].ndim > x[0].ndim
    if has_pairs:
        take(_format.PAIRS, vectors=2)
    elif not is_count():
        take([_format.SCALES], vectors=1)
    if not is_count():
        take(_format.SUMS, vectors=2)
    if not has_pairs:
        take(_format.CONJUGACY[:1], vectors=0)
    del rest[:2]  # The counts since the last restart.
    if rest and has_pairs:
        parts[_format.GAMMAS] = rest
    elif rest:
        take(_format.CONJUGACY[1:], vectors=1)
    return parts
