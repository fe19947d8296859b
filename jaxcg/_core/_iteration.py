"""The solver as a state machine: its hot transitions, and the loop that drives them.

`absorb` takes a finished search and makes the run's next request, or pauses. A pause is rare, and
`resume` deals with it outside the hot loop.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base import _tree
from jaxcg._base._loop import Packed, Packing
from jaxcg._base._status import Status, first_of
from jaxcg._base._tree import Tree, select
from jaxcg._core import _line, _pause, _stopping
from jaxcg._core._line import Objective, Sample
from jaxcg._core._state import DONE, REMEDY, RETURN, SEARCH, START, Run
from jaxcg._core._stopping import Stopping, Watch
from jaxcg._direction._steering import Steering
from jaxcg.linesearch import LineSearch, _machine
from jaxcg.linesearch._machine import Search

_RUNNING = int(Status.RUNNING)

_Carry = tuple[Run, tuple[Tree, Tree]]  # With the vectors that trials are written to.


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
            return going if until is None else going & (~run.is_searching | (run.nit < until))

        def busy(carry: _Carry) -> Array:
            return wanted(carry[0]) & ~carry[0].paused

        def advance(carry: _Carry) -> _Carry:
            run, scratch = carry
            # Under `vmap` a member that waits is advanced too, and the outcome dropped. With its
            # search over, it prolongs no other's and makes no call to the user's callback.
            verdict = jnp.where(busy(carry), run.search.verdict, _machine.FAILED)
            search, direction = run.search._replace(verdict=verdict), run.course.direction
            if self.line_search.probe:
                search = _line.probe(objective, search, run.here.x, direction, self.stopping.eps)
            judge = functools.partial(self.judge, run)
            search, trial = _line.follow(objective, search, run.here, direction, judge, scratch)
            return self.absorb(run, search, trial), (trial.x, trial.grad)

        def episode(packed: Packed) -> Packed:
            packed = packing.loop(busy, functools.partial(packing.apply, advance), packed)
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
        starting, searching = run.phase == START, run.is_searching
        futile = self._is_futile(run, search, trial)
        moved = searching & (search.verdict != _machine.FAILED) & ~futile
        moved &= run.nit < self.max_iter
        if self.stopping.gtol is None:  # A point that only rounding favours can be far worse.
            lower = _stopping.is_lower(trial.value, run.here.value, self.stopping.eps)
            moved &= lower | (search.verdict == _machine.ACCEPTED)
        returned = (run.phase == RETURN) & ~jnp.isnan(trial.slope) & (trial.value < run.here.value)
        taken = _tree.once(starting | moved | returned)
        value = jnp.where(taken, trial.value, run.here.value)
        passed_over = searching & (search.lowest_value < jnp.minimum(run.best_value, value))
        lowest = functools.partial(_tree.move, run.here.x, search.lowest_step, run.course.direction)
        best, taken = _tree.after(_tree.seldom(passed_over, lowest, run.best, run.best), taken)
        here = select(taken, trial, run.here)

        new = run._replace(
            here=here,
            nit=run.nit + moved.astype(jnp.int32),
            nfev=run.nfev + search.probes + search.trials,
            njev=run.njev + search.trials,
            watch=self._watch(run, here, search, trial, futile),
            best=best,
            best_value=jnp.where(passed_over, search.lowest_value, run.best_value),
            history=self._log(run, here, search, moved),
        )
        status = self._status(run, new, search, moved, futile)
        paused = status != _RUNNING
        if self.stopping.gtol is None:
            settled = (run.phase == SEARCH) & self.stopping.is_settled(new.watch, here, new.nit)
            paused |= settled | run.is_checking
        new = new._replace(status=status, paused=paused, phase=jnp.where(paused, run.phase, SEARCH))

        accepted = (run.phase == SEARCH) & (search.verdict == _machine.ACCEPTED)
        step = jnp.where(accepted, search.step, 0)
        course = self.steering.steer(
            run.course, here.grad, run.here.grad, here.grad_norm, step, search.misfit
        )
        if self.stopping.gtol is None:  # `resume` needs the nudged gradient, and no direction.
            nudged = jax.tree.map(_tree.widen, trial.grad)
            course = course._replace(direction=select(run.is_checking, nudged, course.direction))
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
            self.steering.is_exacting(course),
        )
        course, taken = _tree.after(course, taken)
        here = here._replace(grad=select(taken, trial.grad, run.here.grad))
        return new._replace(here=here, course=course, search=search)

    def resume(self, run: Run) -> Run:
        """Turn a pause into the next request, or the end."""
        return _pause.resume(run, self.stopping, self.line_search, self.max_iter, self.max_evals)

    def _is_futile(self, run: Run, search: Search, trial: Sample) -> Any:
        """Whether this search was a remedy that got nowhere, so that the solve stays put."""
        if self.stopping.gtol is not None:
            return np.False_
        return (run.phase == REMEDY) & ~self.stopping.is_remedied(run.watch, search, trial)

    def _watch(self, run: Run, here: Sample, search: Search, trial: Sample, futile: Array) -> Watch:
        seen = self.stopping.observe(run.watch, here, search, trial)
        watch = select(run.is_searching & ~futile, seen, run.watch)
        if self.stopping.gtol is None:
            watch = watch._replace(
                patience=jnp.where(futile, 2, 1) * watch.patience,
                revived=jnp.where((run.phase == REMEDY) & ~futile, run.nit, watch.revived),
            )
        return select(run.phase == START, _stopping.begin(here), watch)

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
        return first_of(reasons, otherwise=Status.RUNNING, like=old.status)

    def _spare(self, run: Run) -> Array:
        return run.spare(self.max_evals, self.stopping.eps)

    def _log(self, run: Run, here: Sample, search: Search, moved: Array) -> Array | None:
        if run.history is None:
            return None
        row = jnp.stack([here.value, self.stopping.grad_norm(here), search.step / run.course.unit])
        old = lax.dynamic_index_in_dim(run.history, run.nit, keepdims=False)
        row = jnp.where(moved & (run.nit < self.history), row, old)
        return lax.dynamic_update_index_in_dim(run.history, row, run.nit, 0)
