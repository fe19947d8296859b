"""Format 3: a solver's state as arrays under names of the format's own.

What a user would miss is durable, and its names never change. The names that begin with `step.`
belong to the step that is under way. A release that does not know them begins that step again, so
they can change with the code, as long as `STEP_VERSION` changes with their meaning.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from jaxcg._base._result import History
from jaxcg._base._status import Status
from jaxcg._core import _progress
from jaxcg._core._divergence import StartingPoint
from jaxcg._core._point import EvaluatedPoint
from jaxcg._core._state import DONE, ITERATING, BestPoint, SolveState, Summary
from jaxcg._direction._conjugate_gradient import ConjugateGradientState
from jaxcg._direction._diagonal import DiagonalScaling
from jaxcg._direction._history import PairHistory
from jaxcg._direction._lbfgs import LbfgsState
from jaxcg._direction._restart import RestartState
from jaxcg._direction._rule import Direction
from jaxcg._direction._scaled import ScaledState
from jaxcg.linesearch._conditions import HagerZhangState
from jaxcg.linesearch._state import SearchMemory

VERSION, STEP_VERSION = 3, 2

# From a name to an array, or to a list with one for each variable, or to the user's tree `aux`.
Parts = dict[str, Any]


def _names(prefix: str, names: str) -> list[str]:
    return [prefix + name for name in names.split()]


POINT = _names("", "x value gradient aux gradient_norm x_norm unprojected_gradient")
COUNTS = _names("", "nit nfev njev history")
START = _names("start.", "value gradient_norm size")
BEST = _names("best.", "x value")
DIRECTION = _names("direction.", "vector unit slope guess is_fresh")
CONJUGACY = _names("direction.", "iterations preconditioned_gradient squared_length")
PAIRS = _names("curvature.", "steps changes inverse diagonal projection pairs")
SUMS = _names("curvature.", "step_sums change_sums summed_pairs")
GAMMAS, SCALES = "curvature.gammas", "curvature.scales"
KEPT = "kept_curvature."  # The keys of `result.curvature` follow it.
HAGER_ZHANG = _names("line_search.", "weight average approximate descent")

_CONTROL = _names("step.", "phase paused status noise last_value least_gain")
_INVARIANT_LENGTH = "step.invariant_length"  # The last field of a `StartingPoint`.
_MAX_EVALS = "step.max_evals"
FINISH = "step.finish"  # The arrays of the finish, if the solve has one.
_SEARCH = [f"step.search.{field}" for field in SearchMemory._fields[:-1]]
_RESTART = [f"step.restart.{field}" for field in RestartState._fields]
_PROGRESS = [f"step.progress.{field}" for field in _progress.Progress._fields]


def is_durable(name: str) -> bool:
    return not name.startswith("step.")


def named(*groups: tuple[list[str], Any]) -> Parts:
    """The values of each group under its names. Whatever is absent is left out."""
    pairs = (pair for names, values in groups if values for pair in zip(names, values, strict=True))
    return {name: value for name, value in pairs if value is not None}


def to_parts(run: SolveState) -> Parts:
    """The state's own arrays. Those of a state from `jax.eval_shape` need be no more than types."""
    *direction, rule, _ = run.direction
    kept = run.curvature or {}
    learnt: list[tuple[list[str], Any]] = []
    if isinstance(rule, LbfgsState):
        learnt = [
            (PAIRS, rule.history),
            (SUMS, rule.scaling),
            ([GAMMAS], [rule.gammas and [*rule.gammas]]),
        ]
    else:
        if isinstance(rule, ScaledState):
            learnt, rule = [([SCALES], [rule.scales]), (SUMS, rule.scaling)], rule.inner
        learnt.append((CONJUGACY, (rule.iterations, rule.preconditioned_grad, rule.squared_length)))
    return named(
        *((POINT, run.iterate), (COUNTS, (run.nit, run.nfev, run.njev, run.history))),
        *(
            ([*START, _INVARIANT_LENGTH], run.start),
            (BEST, run.best),
            (DIRECTION, direction),
            *learnt,
        ),
        (HAGER_ZHANG, run.search_memory.rule_state),
        (["status"], [_final_status(run)]),
        ([KEPT + name for name in kept], [[*a] if type(a) is tuple else a for a in kept.values()]),
        (_CONTROL, (run.phase, run.paused, run.status, run.noise, run.last_value, run.least_gain)),
        *((_SEARCH, run.search_memory[:-1]), ([FINISH], [run.finish and [*run.finish]])),
        ([_MAX_EVALS], [run.max_evals]),
        *((_RESTART, rule.restart), (_PROGRESS, run.progress)),
    )


def _final_status(run: SolveState) -> Any:
    if not hasattr(run.status, "astype"):
        return run.status
    return jnp.where(run.phase == DONE, run.status, int(Status.RUNNING))


def from_parts(parts: Mapping[str, Any], step_version: int | None) -> SolveState:
    """The state. Its step begins again unless this release can go on with it."""
    step = {*_CONTROL, _MAX_EVALS, _INVARIANT_LENGTH, *_SEARCH, *_RESTART, *_PROGRESS}
    stored = {name for name in parts if not is_durable(name)}
    if step_version != STEP_VERSION or step != stored - {FINISH}:
        parts = {name: part for name, part in parts.items() if is_durable(name)} | _fresh_step(
            parts
        )

    if (history := parts.get("history")) is not None:
        parts = {**parts, "history": _with_all_columns(history)}

    def read(names: list[str]) -> list[Any]:
        return [parts.get(name) for name in names]

    restart = RestartState(*read(_RESTART))
    sums = DiagonalScaling(*read(SUMS)) if SUMS[0] in parts else None
    if PAIRS[0] in parts:
        gammas = tuple(parts[GAMMAS]) if GAMMAS in parts else None
        rule: Any = LbfgsState(PairHistory(*read(PAIRS)), sums, restart, gammas)
    else:
        iterations, *preconditioned = read(CONJUGACY)
        rule = ConjugateGradientState(iterations, restart, *preconditioned)
        rule = rule if sums is None else ScaledState(parts[SCALES], sums, rule)
    kept = {
        name.removeprefix(KEPT): tuple(part) if type(part) is list else part
        for name, part in parts.items()
        if name.startswith(KEPT)
    }
    line_search = HagerZhangState(*read(HAGER_ZHANG)) if HAGER_ZHANG[0] in parts else ()
    phase, paused, status, *of_finish = read(_CONTROL)
    point, start = EvaluatedPoint(*read(POINT)), StartingPoint(*read([*START, _INVARIANT_LENGTH]))
    return SolveState(
        *Summary._make([point, start, phase, status, *read(COUNTS), kept or None, *of_finish]),
        direction=Direction._make([*read(DIRECTION), rule, None]),
        search_memory=SearchMemory._make([*read(_SEARCH), line_search]),
        progress=_progress.Progress(*read(_PROGRESS)),
        best=BestPoint(*read(BEST)),
        paused=paused,
        finish=tuple(parts.get(FINISH, ())) or None,
        max_evals=parts[_MAX_EVALS],
    )


def _with_all_columns(history: Any) -> Any:
    """The history, with NaN for whatever the release that wrote it did not record."""
    if not (missing := len(dataclasses.fields(History)) - history.shape[-1]):
        return history
    return jnp.pad(history, [(0, 0)] * (history.ndim - 1) + [(0, missing)], constant_values=jnp.nan)


def _fresh_step(parts: Mapping[str, Any]) -> Parts:
    """A step that searches along the stored direction, and remembers nothing of earlier ones."""
    point, status = EvaluatedPoint(*map(parts.get, POINT)), jnp.asarray(parts["status"])  # type: ignore[arg-type]
    zero, count = jnp.zeros_like(point.value), jnp.zeros_like(status)
    phase = jnp.where(status == int(Status.RUNNING), count + ITERATING, DONE)
    return named(
        (_CONTROL, (phase, count > 0, status, zero, zero + jnp.inf, zero + jnp.inf)),
        (_SEARCH, (point.value, jnp.abs(parts["start.value"]), zero, zero + jnp.inf)),
        ([_INVARIANT_LENGTH], [zero]),
        ([_MAX_EVALS], [parts["nfev"] + 1]),  # A solve that met the limit left at most one unspent.
        (_RESTART, (count, count)),
        (_PROGRESS, _progress.init(point)),
    )
