"""The solver as a state machine.

A `Run` always holds a request: a search along a direction from the current point. `absorb` takes
the finished search and makes the next request, or pauses. A pause is rare, and `resume` deals with
it outside the hot loop. The first evaluation, the default stopping test and the return to the best
point are all posed as searches of one trial, so that the objective needs no further call site.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _line, _stopping, _tree
from jaxcg._direction import Course, Steering
from jaxcg._line import Objective, Sample
from jaxcg._loop import Packed, Packing
from jaxcg._status import Status
from jaxcg._stopping import Stopping, Watch
from jaxcg._tree import Tree, select
from jaxcg.linesearch import LineSearch, _machine
from jaxcg.linesearch._machine import Search

# What the pending request is for.
START = 0
SEARCH = 1
CHECK = 2  # The default stopping test.
REMEDY = 3  # A search along a line that the test found reason to doubt.
RECHECK = 4  # The test again, allowing for a noisy gradient, before giving up.
RETURN = 5  # Going back to the best point, after a failure.
DONE = 6

_RUNNING = int(Status.RUNNING)


class Run(NamedTuple):
    """Everything about a solve in progress."""

    here: Sample
    status: Array  # Provisional until the phase is DONE.
    nit: Array
    nfev: Array
    njev: Array
    phase: Array
    paused: Array
    course: Course
    search: Search
    watch: Watch
    best: Tree  # The lowest point that was seen and not stayed at.
    best_value: Array
    history: Array | None  # A row of value, gradient norm and step size for each iteration.


_Carry = tuple[Run, tuple[Tree, Tree]]  # With the vectors that trials are written to.


class _Request(NamedTuple):
    """What follows a pause."""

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


def _is_searching(run: Run) -> Array:
    return (run.phase == SEARCH) | (run.phase == REMEDY)


def _is_checking(run: Run) -> Array:
    return (run.phase == CHECK) | (run.phase == RECHECK)


def _has_given_up(run: Run) -> Array:
    return (run.status == int(Status.LINE_SEARCH_FAILED)) | (run.status == int(Status.STALLED))


@dataclasses.dataclass(frozen=True)
class Engine:
    """The transitions of a `Run`, for one choice of options.

    Attributes:
        monitor: Called as `monitor(run, moved)` after every search; a true answer ends the solve.
    """

    steering: Steering
    line_search: LineSearch
    stopping: Stopping
    max_iter: Any
    max_evals: Any
    history: int
    monitor: Callable[[Run, Array], Array] | None = None

    # Whole loops, for an objective that JAX can call.

    def solve(self, objective: Objective, run: Run, until: Array | None = None) -> Run:
        """Run to the end, or until `until` iterations are complete."""

        def wanted(run: Run) -> Array:
            going = run.phase != DONE
            return going if until is None else going & (~_is_searching(run) | (run.nit < until))

        def advance(carry: _Carry) -> _Carry:
            run, scratch = carry
            search, direction = run.search, run.course.direction
            if self.line_search.probe:
                search = _line.probe(objective, search, run.here.x, direction)
            judge = functools.partial(self.judge, run)
            search, trial = _line.follow(objective, search, run.here, direction, judge, scratch)
            return self.absorb(run, search, trial), (trial.x, trial.grad)

        def episode(packed: Packed) -> Packed:
            turn = functools.partial(packing.apply, advance)
            packed = packing.loop(lambda c: wanted(c[0]) & ~c[0].paused, turn, packed)
            return packing.apply(lambda c: (self.resume(c[0]), c[1]), packed)

        carry = (run, (run.here.x, run.here.grad))
        packing = Packing(carry, run.here.value.dtype)
        return packing.unpack(packing.loop(lambda c: wanted(c[0]), episode, packing.pack(carry)))[0]

    # Single transitions, for any driver.

    def blank(self, x: Tree, aux: Any, zero: Array) -> Run:
        """A run that asks for the first evaluation. `zero` has the type of all scalars."""
        here, count = _line.blank(x, aux, zero), zero.astype(jnp.int32)
        return Run(
            here=here,
            status=count + _RUNNING,
            nit=count,
            nfev=count,
            njev=count,
            phase=count + START,
            paused=zero != 0,
            course=self.steering.blank(x, zero),
            search=_machine.blank(self.line_search, zero),
            watch=_stopping.begin(here),
            best=here.grad,
            best_value=zero + jnp.inf,
            history=lax.broadcast(zero + jnp.nan, (self.history, 3)) if self.history else None,
        )

    def judge(self, run: Run, search: Search, trial: Sample) -> Search:
        """Pass a trial to the search."""
        stop = self.stopping
        enough = stop.is_met(trial) | stop.has_diverged(run.watch, trial)
        return _machine.after_trial(
            self.line_search, search, trial.value, trial.slope, stop.eps, enough
        )

    def absorb(self, run: Run, search: Search, trial: Sample) -> Run:
        """Act on a search that has reached its verdict with `trial`."""
        starting, searching = run.phase == START, _is_searching(run)
        remedy = (run.phase == REMEDY) & (self.stopping.gtol is None)
        futile = remedy & ~self.stopping.is_remedied(run.watch, search, trial)
        moved = searching & (search.verdict != _machine.FAILED) & ~futile
        moved &= run.nit < self.max_iter
        returned = (run.phase == RETURN) & ~jnp.isnan(trial.slope) & (trial.value < run.here.value)
        taken = _tree.once(starting | moved | returned)
        value = jnp.where(taken, trial.value, run.here.value)
        passed_over = searching & (search.lowest_value < jnp.minimum(run.best_value, value))
        lowest = functools.partial(_tree.move, run.here.x, search.lowest_step, run.course.direction)
        best, taken = _tree.after(lax.cond(passed_over, lowest, lambda: run.best), taken)
        here = select(taken, trial, run.here)
        watch = select(
            searching & ~futile, self.stopping.observe(run.watch, here, search, trial), run.watch
        )

        new = run._replace(
            here=here,
            nit=run.nit + moved.astype(jnp.int32),
            nfev=run.nfev + search.probes + search.trials,
            njev=run.njev + search.trials,
            watch=select(starting, _stopping.begin(here), watch),
            best=best,
            best_value=jnp.where(passed_over, search.lowest_value, run.best_value),
            history=self._log(run, here, search, moved),
        )
        status = self._status(run, new, search, moved, futile)
        watch = new.watch._replace(
            patience=jnp.where(futile, 2, 1) * new.watch.patience,
            revived=jnp.where(remedy & moved, new.nit, new.watch.revived),
        )
        settled = (run.phase == SEARCH) & self.stopping.is_settled(watch, here, new.nit)
        paused = (status != _RUNNING) | settled | _is_checking(run)
        new = new._replace(
            status=status, watch=watch, paused=paused, phase=jnp.where(paused, run.phase, SEARCH)
        )

        accepted = (run.phase == SEARCH) & (search.verdict == _machine.ACCEPTED)
        step = jnp.where(accepted, search.step, 0)
        course = self.steering.steer(
            run.course, here.grad, run.here.grad, here.grad_norm, step, search.misfit
        )
        if self.stopping.gtol is None:  # `resume` needs the nudged gradient, and no direction.
            nudged = jax.tree.map(_tree.widen, trial.grad)
            course = course._replace(direction=select(_is_checking(run), nudged, course.direction))
        guess = self.steering.first_guess(course, here.value, here.grad_norm, here.x_norm)
        last = search._replace(noise=jnp.where(searching, search.noise, run.search.noise))
        search = _machine.begin(
            self.line_search,
            last,
            here.value,
            course.slope,
            guess,
            self.stopping.eps,
            self._spare(new),
        )
        course, taken = _tree.after(course, taken)
        here = here._replace(grad=select(taken, trial.grad, run.here.grad))
        return new._replace(here=here, course=course, search=search)

    def resume(self, run: Run) -> Run:
        """Turn a pause into a stage of the default test, a return to the best point, or the end."""
        escaped = self.stopping.has_escaped(run.watch, run.here)
        status = jnp.where(escaped & _has_given_up(run), int(Status.UNBOUNDED), run.status)
        single = _machine.blank(self.line_search, jnp.zeros_like(run.search.step))._replace(
            step=jnp.ones_like(run.search.step),
            start=run.search.start,
            noise=run.search.noise,
            first_size=run.search.first_size,
            carried=run.search.carried,
        )
        request = _Request(
            status, run.watch, jnp.full_like(run.phase, DONE), run.course.direction, single
        )
        if self.stopping.gtol is None:
            request = self._test(run, request, escaped)
        back = (request.phase == DONE) & (request.status != int(Status.CONVERGED))
        back &= (run.phase != RETURN) & self._has_better(run) & (run.nfev < self.max_evals)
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

    def _test(self, run: Run, end: _Request, escaped: Array) -> _Request:
        """The next stage of the default test, or `end` with the test's verdict."""
        stop, here, spare = self.stopping, run.here, self._spare(run)
        finding = stop.examine(run.watch, here, run.course.direction)
        passed = _is_checking(run) & finding.stationary
        doubted = passed & (run.phase == CHECK) & finding.doubtful
        status = jnp.where(passed & ~doubted, int(Status.CONVERGED), end.status)
        status = jnp.where(passed & escaped, int(Status.UNBOUNDED), status)

        excused = (status == int(Status.UNBOUNDED)) | (status == int(Status.CALLBACK))
        testable = ~excused & ~jnp.isnan(here.slope) & (spare > 0)
        check = testable & (run.phase <= SEARCH) & (status != int(Status.CONVERGED))
        recheck = testable & (run.phase == REMEDY) & _has_given_up(run)
        remedy = testable & (run.phase == CHECK)
        remedy &= jnp.where(passed, doubted | finding.at_zero, run.nit < self.max_iter)

        line, budget = finding.line, jnp.where(passed & ~doubted, 1, spare)
        search = _machine.begin(
            self.line_search, run.search, here.value, line.slope, line.step, stop.eps, budget
        )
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

    def _status(self, old: Run, new: Run, search: Search, moved: Array, futile: Array) -> Array:
        """The first reason to stop that applies."""
        stop, here, watch = self.stopping, new.here, new.watch
        accepted = search.verdict == _machine.ACCEPTED
        cleared = futile & watch.passed & (accepted | (self._spare(new) > 0))
        stuck = (old.phase == SEARCH) & ~accepted & old.course.cold & (~moved | (watch.idle > 0))
        interrupted = self.monitor(new, moved) if self.monitor else False
        reasons = [
            (stop.is_met(here) | cleared, Status.CONVERGED),
            ((old.status != _RUNNING) & ~moved, old.status),
            (jnp.isnan(here.slope), Status.NON_FINITE),
            (interrupted, Status.CALLBACK),
            (stop.has_diverged(watch, here), Status.UNBOUNDED),
            (self._spare(new) <= stuck.astype(jnp.int32), Status.MAX_EVALS),
            (stuck & jnp.isnan(search.right.slope), Status.NON_FINITE),
            (stuck, Status.LINE_SEARCH_FAILED),
            (new.nit >= self.max_iter, Status.MAX_ITER),
            (stop.is_stalled(watch, new.nit), Status.STALLED),
        ]
        status = jnp.full_like(old.status, _RUNNING)
        for applies, reason in reversed(reasons):
            status = jnp.where(
                applies, int(reason) if isinstance(reason, Status) else reason, status
            )
        return status

    def _has_better(self, run: Run) -> Array:
        """Whether a point was seen that is lower than this one by more than rounding."""
        return run.best_value < run.here.value - 4 * self.stopping.eps * jnp.abs(run.here.value)

    def _spare(self, run: Run) -> Array:
        """The evaluations left, less one that is kept for going back to a better point."""
        return self.max_evals - run.nfev - self._has_better(run).astype(jnp.int32)

    def _log(self, run: Run, here: Sample, search: Search, moved: Array) -> Array | None:
        if run.history is None:
            return None
        row = jnp.stack([here.value, self.stopping.grad_norm(here), search.step / run.course.unit])
        old = lax.dynamic_index_in_dim(run.history, run.nit, keepdims=False)
        row = jnp.where(moved & (run.nit < self.history), row, old)
        return lax.dynamic_update_index_in_dim(run.history, row, run.nit, 0)
