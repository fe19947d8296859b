"""Format 3: a solver's state as arrays under names of the format's own.

What a user would miss is durable, and its names never change. The names that begin with `step.`
belong to the step that is under way. A release that does not know them begins that step again, so
they can change with the code, as long as `STEP_VERSION` changes with their meaning.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from jaxcg import _direction
from jaxcg._base._result import History, Status
from jaxcg._core import _state, _stopping
from jaxcg._core._state import (
    DONE,
    ITERATING,
    BestPoint,
    EvaluatedPoint,
    SolveState,
    StartingPoint,
    Summary,
)
from jaxcg._direction import Curvature, Direction, RestartState, RuleState
from jaxcg.linesearch._conditions import HagerZhangState
from jaxcg.linesearch._state import SearchMemory

VERSION, STEP_VERSION = 3, 5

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
LEARNT = "curvature."  # The keys of a `Curvature` follow it: the rule's own.
PAIRS, SUMS = ([LEARNT + key for key in keys] for keys in (_direction.PAIRS, _direction.SUMS))
GAMMAS, SCALES = "curvature.gammas", "curvature.scales"
KEPT = "kept_curvature."  # Likewise, for `result.curvature`.
HAGER_ZHANG = _names("line_search.", "weight average approximate descent")

_CONTROL = _names("step.", "phase status noise last_value least_gain")
_INVARIANT_LENGTH = "step.invariant_length"  # The last field of a `StartingPoint`.
_MAX_EVALS = "step.max_evals"
FINISH = "step.finish"  # The arrays of the finish, if the solve has one.
_SEARCH = [f"step.search.{field}" for field in SearchMemory._fields[:-1]]
_RESTART = [f"step.restart.{field}" for field in RestartState._fields]
_PROGRESS = [f"step.progress.{field}" for field in _state.Progress._fields]


def is_durable(name: str) -> bool:
    return not name.startswith("step.")


def named(*groups: tuple[list[str], Any]) -> Parts:
    """The values of each group under its names. Whatever is absent is left out."""
    pairs = (pair for names, values in groups if values for pair in zip(names, values, strict=True))
    return {name: value for name, value in pairs if value is not None}


def to_parts(run: SolveState) -> Parts:
    """The state's own arrays. Those of a state from `jax.eval_shape` need be no more than types."""
    *direction, rule, _ = run.direction
    parts = named(
        (POINT, run.iterate),
        (COUNTS, (run.nit, run.nfev, run.njev, run.history)),
        (["status"], [_final_status(run)]),
        ([*START, _INVARIANT_LENGTH], run.start),
        (BEST, run.best),
        (DIRECTION, direction),
        (CONJUGACY, (rule.iterations, rule.preconditioned_grad, rule.squared_length)),
        (HAGER_ZHANG, run.search_memory.rule_state),
        (_CONTROL, (run.phase, run.status, run.noise, run.last_value, run.least_gain)),
        (_SEARCH, run.search_memory[:-1]),
        (_RESTART, rule.restart),
        (_PROGRESS, run.progress),
        ([FINISH, _MAX_EVALS], [run.finish and [*run.finish], run.max_evals]),
    )
    for prefix, curvature in ((LEARNT, rule.curvature), (KEPT, run.curvature or {})):
        parts |= {prefix + k: [*v] if type(v) is tuple else v for k, v in curvature.items()}
    return parts


def _curvature(parts: Mapping[str, Any], prefix: str) -> Curvature:
    own = {name.removeprefix(prefix): parts[name] for name in parts if name.startswith(prefix)}
    return {key: tuple(part) if type(part) is list else part for key, part in own.items()}


def _final_status(run: SolveState) -> Any:
    if not hasattr(run.status, "astype"):
        return run.status
    return jnp.where(run.phase == DONE, run.status, int(Status.RUNNING))


def from_parts(parts: Mapping[str, Any], step_version: int | None) -> SolveState:
    """The state. Its step begins again unless this release can go on with it."""
    step = {*_CONTROL, _MAX_EVALS, _INVARIANT_LENGTH, *_SEARCH, *_RESTART, *_PROGRESS}
    stored = {name for name in parts if not is_durable(name)}
    if step_version != STEP_VERSION or step != stored - {FINISH}:
        durable = {name: part for name, part in parts.items() if is_durable(name)}
        parts = durable | _fresh_step(parts)
    if (history := parts.get("history")) is not None:
        parts = {**parts, "history": _with_all_columns(history)}

    def read(names: list[str]) -> list[Any]:
        return [parts.get(name) for name in names]

    rule = RuleState(RestartState(*read(_RESTART)), *read(CONJUGACY))
    rule, kept = rule.with_curvature(_curvature(parts, LEARNT)), _curvature(parts, KEPT)
    line_search = HagerZhangState(*read(HAGER_ZHANG)) if HAGER_ZHANG[0] in parts else ()
    phase, status, *of_finish = read(_CONTROL)
    point, start = EvaluatedPoint(*read(POINT)), StartingPoint(*read([*START, _INVARIANT_LENGTH]))
    return SolveState(
        *Summary._make([point, start, phase, status, *read(COUNTS), kept or None, *of_finish]),
        direction=Direction._make([*read(DIRECTION), rule, None]),
        search_memory=SearchMemory._make([*read(_SEARCH), line_search]),
        progress=_state.Progress(*read(_PROGRESS)),
        best=BestPoint(*read(BEST)),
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
        (_CONTROL, (phase, status, zero, zero + jnp.inf, zero + jnp.inf)),
        (_SEARCH, (point.value, jnp.abs(parts["start.value"]), zero, zero + jnp.inf)),
        ([_INVARIANT_LENGTH], [zero]),
        ([_MAX_EVALS], [parts["nfev"] + 1]),  # A solve that met the limit left at most one unspent.
        (_RESTART, (count, count)),
        (_PROGRESS, _stopping.init_progress(point)),
    )
