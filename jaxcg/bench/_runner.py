"""Running methods over problems."""

import functools
import math
import os
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from jaxcg._problem import _bounds
from jaxcg.bench import _csv, _protocol
from jaxcg.bench._extra import require
from jaxcg.bench._families import Options, merge
from jaxcg.bench._problem import Problem
from jaxcg.bench._programs import Program, programs
from jaxcg.bench._protocol import Protocol
from jaxcg.bench._results import Results
from jaxcg.bench._resume import Setups, resume
from jaxcg.bench._run import Case, Run, check_name

_METHOD_OPTIONS = ("method", "line_search", "restart", "memory", "preconditioner")


def run(
    methods: Any,
    problems: Problem | Iterable[Problem],
    protocol: str | Protocol = "cutest",
    *,
    path: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Results:
    """Run every method on every problem under one protocol.

    Args:
        methods: A list of anything that `minimize` takes as `method`: names, method objects and
            your own rules. Or a dictionary from labels to those, or to dictionaries of the
            keywords `method`, `line_search`, `restart`, `memory` and `preconditioner`, which take
            precedence over the protocol.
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
    entries = _label(methods)
    cases = _by_case(problems)
    if isinstance(protocol, str):
        _expect_float64(cases.values(), protocol)
    setups = Setups.of(rules, entries, cases)
    defaults = {"line_search": rules.line_search, "restart": rules.restart}
    entries = merge({label: defaults | options for label, options in entries.items()})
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
    return Results(done[key] for key in keys)


class _Bench:
    """Solves the problems of one program, and judges the outcome."""

    def __init__(self, program: Program, protocol: Protocol) -> None:
        self._program, self._protocol = program, protocol
        self._warm: set[str] = set()

    def is_warm(self, label: str) -> bool:
        """Whether this method has been compiled."""
        return label in self._warm

    def solve(self, problem: Problem, label: str, options: Options, setup: str) -> Run:
        try:
            return self._solve(problem, label, options, setup)
        except Exception as error:
            error.add_note(f"While running {label!r} on {problem.name!r} (n = {problem.n}).")
            raise

    def _solve(self, problem: Problem, label: str, options: Options, setup: str) -> Run:
        protocol = self._protocol
        minimize = functools.partial(
            jaxcg.minimize,
            self._program.fun,
            problem.x0,
            self._program.args[problem],
            bounds=problem.bounds,
            norm=protocol.norm,
            relative=protocol.relative,
            **options,
        )
        if not self.is_warm(label):
            jax.block_until_ready(minimize(gtol=float(protocol.gtol), max_iter=0))
            self._warm.add(label)
        floor = protocol.reduction * self._examine(problem, problem.x0)[1]
        gtol = float(max(protocol.gtol, floor if math.isfinite(floor) else 0))

        began = time.perf_counter()
        # No iteration is without a gradient, so this limit never cuts the budget short.
        result = jax.block_until_ready(minimize(gtol=gtol, max_iter=int(protocol.max_grads)))
        seconds = time.perf_counter() - began

        value, grad_norm = self._examine(problem, result.x)
        small = grad_norm <= gtol * (1 + abs(value) if protocol.relative else 1)
        return Run(
            *_case(problem),
            method=label,
            solved=small and math.isfinite(value) and int(result.njev) <= protocol.max_grads,
            status=jaxcg.Status(int(result.status)).name,
            nit=int(result.nit),
            nfev=int(result.nfev),
            njev=int(result.njev),
            fun=value,
            grad_norm=grad_norm,
            seconds=round(seconds, 6),
            protocol=protocol.name,
            setup=setup,
        )

    def _examine(self, problem: Problem, x: Any) -> tuple[float, float]:
        """The value and the gradient's norm, computed without the solver.

        With bounds, they are those at the nearest point within them, and the gradient is projected.
        """
        variables, structure = jax.tree.flatten(x)
        if (box := _bounds.parse(problem.bounds, x)) is not None:
            variables = list(map(np.clip, variables, box.lower, box.upper))
            x = jax.tree.unflatten(structure, variables)
        value, gradient = self._program.value_and_grad(x, *self._program.args[problem])
        if box is not None:
            gradient = list(
                map(_projected, jax.tree.leaves(gradient), variables, box.lower, box.upper)
            )
        leaves = (np.abs(np.asarray(leaf)).astype(float) for leaf in jax.tree.leaves(gradient))
        sizes = np.concatenate([leaf.ravel() for leaf in leaves])
        largest = float(sizes.max())
        if self._protocol.norm == 2 and 0 < largest < math.inf:
            return float(value), largest * float(np.linalg.norm(sizes / largest))
        return float(value), largest


def _projected(gradient: Any, x: Any, lower: Any, upper: Any) -> np.ndarray:
    gradient, x = np.asarray(gradient), np.asarray(x)
    held = ((x <= lower) & (gradient >= 0)) | ((x >= upper) & (gradient <= 0)) | (lower == upper)
    return np.where(held, 0, gradient)


def _label(methods: Any) -> dict[str, Options]:
    """Each method's keywords for `minimize`, by its label."""
    if not isinstance(methods, Mapping):
        single = isinstance(methods, str) or hasattr(methods, "name") or callable(methods)
        methods = dict(_named([methods] if single else list(methods)))
    if not methods:
        raise ValueError("There are no methods to run.")
    entries = {}
    for label, entry in methods.items():
        check_name(label, "A method's label")
        options = dict(entry) if isinstance(entry, Mapping) else {"method": entry}
        if unknown := [name for name in options if name not in _METHOD_OPTIONS]:
            raise ValueError(
                f"{label!r} sets {unknown[0]!r}, but a method may set only "
                f"{', '.join(_METHOD_OPTIONS)}. When to stop is for the protocol to say."
            )
        entries[label] = {"method": "auto"} | options
    return entries


def _named(methods: Sequence[Any]) -> Iterator[tuple[str, Any]]:
    labels = set()
    for method in methods:
        if isinstance(method, Mapping):
            raise TypeError("A method with options needs a label: pass {label: options, ...}.")
        label = method if isinstance(method, str) else jaxcg.methods.get(method).name
        if label in labels:
            raise ValueError(f"Two methods are called {label!r}. Pass {{label: method, ...}}.")
        labels.add(label)
        yield label, method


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
