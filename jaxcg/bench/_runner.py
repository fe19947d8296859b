"""Running methods over problems."""

import math
import os
import time
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg import Status
from jaxcg.bench import _csv, _protocol, _restarts
from jaxcg.bench._extra import require
from jaxcg.bench._families import Options, merge
from jaxcg.bench._judge import Judge
from jaxcg.bench._labels import labelled
from jaxcg.bench._problem import Problem
from jaxcg.bench._programs import Program, programs
from jaxcg.bench._protocol import Protocol
from jaxcg.bench._results import Results
from jaxcg.bench._resume import Setups, resume
from jaxcg.bench._run import Case, Run, check_name
from jaxcg.bench._solvers import Solver, check_peer, make_solver, peer_name


def run(
    methods: Any,
    problems: Problem | Iterable[Problem],
    protocol: str | Protocol = "cutest",
    *,
    path: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Results:
    """Run every method on every problem under one protocol.

    It warns of a method whose formula returns NaN, or which restarts in most of its iterations.

    Args:
        methods: A list of anything that `minimize` takes as `method`: names, method objects and
            your own rules. The list may also name the peers `"scipy-cg"`, `"scipy-lbfgsb"`,
            `"optax-lbfgs"` and `"cg-descent"`. Or a dictionary from labels to any of those, or to
            dictionaries of the keywords `method`, `line_search`, `restart`, `memory` and
            `preconditioner`, which take precedence over the protocol.
        problems: A list of `Problem`s, such as `andrei(100)`.
        protocol: A `Protocol`, or a name in `PROTOCOLS`.
        path: A CSV file to which each run is added as it ends. Runs that it already holds are not
            repeated, so the same call resumes after an interruption.
        progress: Whether to show a progress bar on standard error.

    Returns:
        The runs asked for, whatever else the file holds.
    """
    tqdm = require("tqdm").tqdm
    rules = _protocol.get(protocol)
    entries = labelled(methods)
    cases = _by_case(problems)
    if isinstance(protocol, str):
        _expect_float64(cases.values(), protocol)
    setups = Setups.of(rules, entries, cases)
    defaults = {"line_search": rules.line_search, "restart": rules.restart}
    ours = {}
    for label, options in entries.items():
        if peer := peer_name(options["method"]):
            check_peer(peer, options, cases.values())
        else:
            ours[label] = defaults | options
    entries |= merge(ours)
    keys = [(case, label) for case in cases for label in entries]
    file = None if path is None else Path(path)
    done = {} if file is None else resume(file, setups)

    def pending(problem: Problem) -> dict[str, Options]:
        return {k: v for k, v in entries.items() if (_case(problem), k) not in done}

    already = sum(key in done for key in keys)
    with tqdm(total=len(keys), initial=already, unit="run", disable=not progress) as bar:
        for program in programs(cases.values(), lambda problem: bool(pending(problem))):
            bench = _Bench(program, rules)
            for problem in program.args:
                for label, options in pending(problem).items():
                    bar.set_postfix_str(f"{label} on {problem.name}", not bench.is_warm(label))
                    key = _case(problem), label
                    done[key] = bench.solve(problem, label, options, setups.text(*key))
                    if file is not None:
                        _csv.append(file, done[key])
                    bar.update()
    results = Results(done[key] for key in keys)
    for message in _restarts.complaints(results):
        warnings.warn(message, _restarts.RestartWarning, stacklevel=2)
    return results


class _Bench:
    """Solves the problems of one program, and judges the outcome."""

    def __init__(self, program: Program, protocol: Protocol) -> None:
        self._program, self._protocol = program, protocol
        self._solvers: dict[str, Solver] = {}

    def is_warm(self, label: str) -> bool:
        """Whether this method has been compiled."""
        return label in self._solvers

    def solve(self, problem: Problem, label: str, options: Options, setup: str) -> Run:
        try:
            return self._solve(problem, label, options, setup)
        except Exception as error:
            error.add_note(f"While running {label!r} on {problem.name!r} (n = {problem.n}).")
            raise

    def _solve(self, problem: Problem, label: str, options: Options, setup: str) -> Run:
        protocol, budget = self._protocol, int(self._protocol.max_grads)
        judge = Judge(self._program, problem, protocol)
        if not self.is_warm(label):
            self._solvers[label] = make_solver(options, self._program, protocol)
            jax.block_until_ready(self._solvers[label](problem, judge, 0))

        began = time.perf_counter()
        outcome = jax.block_until_ready(self._solvers[label](problem, judge, budget))
        seconds = time.perf_counter() - began

        value, grad_norm = judge.examine(outcome.x)
        passes, status = judge.passes(value, grad_norm), outcome.status
        nrestart = nnan = None
        if status is None:
            status = _status_of_peer(passes, value + grad_norm, int(outcome.njev) >= budget)
        if outcome.history is not None:
            nrestart, nnan = _restarts.count(outcome.history, int(outcome.nit))
        return Run(
            *_case(problem),
            method=label,
            solved=passes and int(outcome.njev) <= budget,
            status=Status(int(status)).name,
            nit=int(outcome.nit),
            nfev=int(outcome.nfev),
            njev=int(outcome.njev),
            fun=value,
            grad_norm=grad_norm,
            seconds=round(seconds, 6),
            protocol=protocol.name,
            setup=setup,
            nrestart=nrestart,
            nnan=nnan,
        )


def _status_of_peer(passes: bool, value_and_norm: float, is_spent: bool) -> Status:
    """Why a peer has stopped, as far as that shows from outside."""
    if passes:
        return Status.CONVERGED
    if not math.isfinite(value_and_norm):
        return Status.NON_FINITE
    return Status.MAX_EVALS if is_spent else Status.STALLED


def _case(problem: Problem) -> Case:
    return problem.name, problem.n, problem.start


def _by_case(problems: Problem | Iterable[Problem]) -> dict[Case, Problem]:
    cases: dict[Case, Problem] = {}
    for problem in problems if isinstance(problems, Iterable) else [problems]:
        if not isinstance(problem, Problem):
            raise TypeError(
                "problems must be a list of bench.Problem, such as bench.andrei(100); "
                f"it holds {problem!r}."
            )
        check_name(problem.name, "A problem's name")
        if _case(problem) in cases:
            raise ValueError(f"Two problems with n = {problem.n} are called {problem.name!r}.")
        cases[_case(problem)] = problem
    if not cases:
        raise ValueError("There are no problems to run.")
    return cases


def _expect_float64(problems: Iterable[Problem], protocol: str) -> None:
    leaves = jax.tree.leaves([problem.x0 for problem in problems])
    if any(jnp.finfo(leaf.dtype).bits < 64 for leaf in leaves):
        warnings.warn(
            f"The tolerance of the protocol {protocol!r} is meant for float64. Call "
            'jax.config.update("jax_enable_x64", True) before making the problems, '
            "or pass a bench.Protocol with a tolerance of your own.",
            stacklevel=3,
        )
