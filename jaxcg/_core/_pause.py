"""What follows a pause: a stage of the default test, a return to the best point, or the end.

The default test is a CHECK. If that fails, or passes with a doubt, a REMEDY follows; one that gets
somewhere revives the solve, and one that does not settles the doubt. A solve that would then give
up has one RECHECK first.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import _tree
from jaxcg._base._status import Status
from jaxcg._base._tree import Tree, select
from jaxcg._core._state import CHECK, DONE, RECHECK, REMEDY, RETURN, SEARCH, Run
from jaxcg._core._stopping import Stopping, Watch
from jaxcg.linesearch import LineSearch, _machine
from jaxcg.linesearch._machine import Search


class _Request(NamedTuple):
    """The parts of a run that a pause can change."""

    status: Array
    watch: Watch
    phase: Array
    direction: Tree
    search: Search

    def unless(self, condition: Array, phase: int, direction: Tree) -> "_Request":
        """This request, or if `condition` holds, another kind along another line."""
        return self._replace(
            phase=jnp.where(condition, phase, self.phase),
            direction=select(condition, direction, self.direction),
        )


def resume(run: Run, stop: Stopping, rule: LineSearch, max_iter: Any, max_evals: Any) -> Run:
    """The run with its next request. One that is not paused stays as it is."""
    escaped = stop.has_escaped(run.watch, run.here)
    request = _Request(
        status=jnp.where(escaped & _has_given_up(run), int(Status.UNBOUNDED), run.status),
        watch=run.watch,
        phase=jnp.full_like(run.phase, DONE),
        direction=run.course.direction,
        search=_single_trial(rule, run.search),
    )
    if stop.gtol is None:
        spare, may_iterate = run.spare(max_evals, stop.eps), run.nit < max_iter
        request = _test(run, request, stop, rule, escaped, spare, may_iterate)
    back = (request.phase == DONE) & ~_is(request.status, Status.CONVERGED) & (run.phase != RETURN)
    back &= run.has_better(stop.eps) & (run.nfev < max_evals)
    request = request.unless(back, RETURN, _tree.subtract(run.best, run.here.x))

    pending = _Request(run.status, run.watch, run.phase, run.course.direction, run.search)
    status, watch, phase, direction, search = select(run.paused, request, pending)
    return run._replace(
        status=status,
        watch=watch,
        phase=phase,
        course=run.course._replace(direction=direction),
        search=search,
        paused=jnp.zeros_like(run.paused),
    )


def _test(
    run: Run,
    end: _Request,
    stop: Stopping,
    rule: LineSearch,
    escaped: Array,
    spare: Array,
    may_iterate: Array,
) -> _Request:
    """The next stage of the default test, or `end` with the test's verdict."""
    here, nudged = run.here, run.course.direction  # As a check leaves it.
    finding = stop.examine(run.watch, here, nudged)
    passed = run.is_checking & finding.stationary
    doubted = passed & (run.phase == CHECK) & finding.doubtful
    status = jnp.where(passed & ~doubted, int(Status.CONVERGED), end.status)
    status = jnp.where(passed & escaped, int(Status.UNBOUNDED), status)

    excused = _is(status, Status.UNBOUNDED) | _is(status, Status.CALLBACK)
    testable = ~excused & ~jnp.isnan(here.slope) & (spare > 0)
    check = testable & (run.phase <= SEARCH) & ~_is(status, Status.CONVERGED)
    recheck = testable & (run.phase == REMEDY) & _has_given_up(run)
    remedy = testable & (run.phase == CHECK)
    remedy &= jnp.where(passed, doubted | finding.at_zero, may_iterate)

    line, budget = finding.line, jnp.where(passed & ~doubted, 1, spare)
    search = _machine.begin(rule, run.search, here.value, line.slope, line.step, stop.eps, budget)
    end = end._replace(
        status=status,
        watch=run.watch._replace(passed=passed, rough=finding.rough),
        search=select(remedy, search, end.search),
    )
    nudge = stop.nudge(run.watch, here, wide=recheck)
    return (
        end.unless(check, CHECK, nudge)
        .unless(recheck, RECHECK, nudge)
        .unless(remedy, REMEDY, line.direction)
    )


def _single_trial(rule: LineSearch, last: Search) -> Search:
    """A search that tries a step of 1 and no other, and hands on what `last` had learnt."""
    return _machine.blank(rule, jnp.zeros_like(last.step))._replace(
        step=jnp.ones_like(last.step),
        start=last.start,
        noise=last.noise,
        first_size=last.first_size,
        carried=last.carried,
    )


def _is(code: Array, status: Status) -> Array:
    return code == int(status)


def _has_given_up(run: Run) -> Array:
    return _is(run.status, Status.LINE_SEARCH_FAILED) | _is(run.status, Status.STALLED)
