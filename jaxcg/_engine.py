"""The solver as a state machine.

A `Run` always holds a request: a search along a direction from the current point. `absorb` takes
the finished search and makes the next request, or pauses. A pause is rare, and `resume` deals with
it outside the hot loop. The first evaluation, the default stopping test and the return to the best
point are all posed as searches of one trial, so that the objective needs no further call site.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _line, _stopping, _tree
from jaxcg._direction import Course, Steering
from jaxcg._line import Objective, Sample
from jaxcg._status import Status
from jaxcg._stopping import Stopping, Watch
from jaxcg._tree import Tree, select
from jaxcg.linesearch import LineSearch, _machine
from jaxcg.linesearch._machine import Search

# What the pending request is for.
START = 0
SEARCH = 1
CHECK = 2  # The default stopping test.
RETURN = 3  # Going back to the best point, after a failure.
DONE = 4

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
            return going if until is None else going & ((run.phase != SEARCH) | (run.nit < until))

        def episode(run: Run) -> Run:
            run = lax.while_loop(
                lambda run: wanted(run) & ~run.paused, lambda run: self.advance(objective, run), run
            )
            return self.resume(run)

        return lax.while_loop(wanted, episode, run)

    def advance(self, objective: Objective, run: Run) -> Run:
        """Carry out the pending request."""
        search, direction = run.search, run.course.direction
        if self.line_search.probe:
            search = _line.probe(objective, search, run.here.x, direction)
        search, trial = _line.follow(
            objective, search, run.here, direction, lambda s, t: self.judge(run, s, t)
        )
        return self.absorb(run, search, trial)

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
        starting, searching = run.phase == START, run.phase == SEARCH
        moved = searching & (search.verdict != _machine.FAILED)
        returned = (run.phase == RETURN) & ~jnp.isnan(trial.slope) & (trial.value < run.here.value)
        here = select(starting | moved | returned, trial, run.here)
        watch = select(searching, self.stopping.observe(run.watch, here, search, trial), run.watch)

        passed_over = searching & (search.lowest_value < jnp.minimum(run.best_value, here.value))
        lowest = _tree.move(run.here.x, search.lowest_step, run.course.direction)
        new = run._replace(
            here=here,
            nit=run.nit + moved.astype(jnp.int32),
            nfev=run.nfev + search.probes + search.trials,
            njev=run.njev + search.trials,
            watch=select(starting, _stopping.begin(here), watch),
            best=select(passed_over, lowest, run.best),
            best_value=jnp.where(passed_over, search.lowest_value, run.best_value),
            history=self._log(run, here, search, moved),
        )
        status = self._status(run, new, search, trial, moved)
        checked = run.phase == CHECK
        watch = new.watch._replace(patience=jnp.where(checked, 2, 1) * new.watch.patience)
        paused = (status != _RUNNING) | (searching & self.stopping.is_settled(watch, new.nit))
        new = new._replace(
            status=status, watch=watch, paused=paused, phase=jnp.where(paused, run.phase, SEARCH)
        )

        step = jnp.where(searching & (search.verdict == _machine.ACCEPTED), search.step, 0)
        course = self.steering.steer(
            run.course, here.grad, run.here.grad, here.grad_norm, step, search.misfit
        )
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
        return new._replace(course=course, search=search)

    def resume(self, run: Run) -> Run:
        """Turn a pause into the default test, a return to the best point, or the end."""
        failed = run.status != int(Status.CONVERGED)
        check = jnp.zeros_like(run.paused)
        direction = _tree.subtract(run.best, run.here.x)
        if self.stopping.gtol is None:
            excused = (run.status == int(Status.UNBOUNDED)) | (run.status == int(Status.CALLBACK))
            testable = (run.phase <= SEARCH) & ~jnp.isnan(run.here.slope) & (self._spare(run) > 0)
            check = failed & ~excused & testable
            direction = select(check, self.stopping.nudge(run.watch, run.here), direction)
        back = failed & (run.phase != RETURN) & self._has_better(run) & (run.nfev < self.max_evals)

        single = _machine.blank(self.line_search, jnp.zeros_like(run.search.step))._replace(
            step=jnp.ones_like(run.search.step),
            start=run.search.start,
            noise=run.search.noise,
            first_size=run.search.first_size,
            carried=run.search.carried,
        )
        phase = jnp.where(check, CHECK, jnp.where(back, RETURN, DONE)).astype(jnp.int32)
        direction, search, phase = select(
            run.paused, (direction, single, phase), (run.course.direction, run.search, run.phase)
        )
        return run._replace(
            course=run.course._replace(direction=direction),
            search=search,
            phase=phase,
            paused=jnp.zeros_like(run.paused),
        )

    def _status(self, old: Run, new: Run, search: Search, trial: Sample, moved: Array) -> Array:
        """The first reason to stop that applies."""
        stop, here, watch = self.stopping, new.here, new.watch
        converged, escaped = stop.is_met(here), stop.has_escaped(watch, here)
        stationary = jnp.zeros_like(converged)
        if stop.gtol is None:
            stationary = lax.cond(
                old.phase == CHECK,
                lambda: stop.is_stationary(watch, here, trial),
                lambda: stationary,
            )
        rejected = (old.phase == SEARCH) & (search.verdict != _machine.ACCEPTED)
        stuck = rejected & old.course.cold & (~moved | (watch.idle > 0))
        stalled = stop.is_stalled(watch, new.nit)
        interrupted = self.monitor(new, moved) if self.monitor else False
        reasons = [
            (converged | (stationary & ~escaped), Status.CONVERGED),
            (old.status != _RUNNING, old.status),
            (jnp.isnan(here.slope), Status.NON_FINITE),
            (interrupted, Status.CALLBACK),
            (stop.has_diverged(watch, here), Status.UNBOUNDED),
            (self._spare(new) <= stuck.astype(jnp.int32), Status.MAX_EVALS),
            (escaped & (stuck | stalled | stationary), Status.UNBOUNDED),
            (stuck & jnp.isnan(search.right.slope), Status.NON_FINITE),
            (stuck, Status.LINE_SEARCH_FAILED),
            (new.nit >= self.max_iter, Status.MAX_ITER),
            (stalled, Status.STALLED),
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
