"""Sharing one compiled solver among many problems.

Compiling the solver takes longer than most solves. So problems of one size become the branches of
one objective, chosen by an argument, and each method is compiled once for all of them.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg.bench._problem import Problem

Objective = Callable[..., jax.Array]


class Program(NamedTuple):
    """An objective, and for each of some problems the `args` that make it that problem's."""

    fun: Objective
    value_and_grad: Callable[..., tuple[jax.Array, Any]]
    args: dict[Problem, tuple[Any, ...]]


def programs(problems: Iterable[Problem], wanted: Callable[[Problem], bool]) -> Iterator[Program]:
    """Programs that cover the wanted problems, each traced when its turn comes.

    A problem has the same companions whichever are wanted, so a resumed comparison runs the very
    program that an unbroken one does.
    """
    groups: dict[Hashable, list[Problem]] = {}
    for problem in problems:
        x0 = problem.x0
        plain = isinstance(x0, jax.Array) and not problem.args
        groups.setdefault(
            (x0.shape, x0.dtype, problem.bounds is None) if plain else problem, []
        ).append(problem)
    for key, group in groups.items():
        if any(map(wanted, group)):
            yield from map(_alone, group) if isinstance(key, Problem) else _shared(group)


def _alone(problem: Problem) -> Program:
    def scalar(x: Any, *args: Any) -> jax.Array:
        return problem.fun(x, *args).reshape(())

    return Program(problem.fun, jax.value_and_grad(scalar), {problem: problem.args})


def _shared(problems: Sequence[Problem]) -> Iterator[Program]:
    branches: dict[int, Objective] = {}
    args: dict[Problem, tuple[Any, ...]] = {}
    for problem in problems:
        if id(problem.fun) not in branches:
            branch = jax.jit(problem.fun)  # Traced once, however many methods there are.
            if not _is_branch(branch, problem):
                yield _alone(problem)
                continue
            branches[id(problem.fun)] = branch
        args[problem] = (np.asarray(list(branches).index(id(problem.fun)), np.int32),)
    if args:
        fun = jax.jit(_switch(list(branches.values())))  # So that no run spends time on tracing.
        yield Program(fun, jax.jit(jax.value_and_grad(fun)), args)


def _is_branch(fun: Objective, problem: Problem) -> bool:
    """Whether the value is a scalar of the start's type, as every branch's must be."""
    try:
        value = jax.eval_shape(fun, problem.x0)
    except Exception:  # The problem then runs alone, and fails under its own name.
        return False
    return getattr(value, "shape", None) == () and value.dtype == problem.x0.dtype


def _switch(branches: Sequence[Objective]) -> Objective:
    """`fun(x, index)`, differentiated inside each branch.

    The derivative of a plain `lax.switch` would fill in the intermediate values of every branch.
    """
    with_gradients = [jax.value_and_grad(branch) for branch in branches]

    @jax.custom_vjp
    def fun(x: jax.Array, index: jax.Array) -> jax.Array:
        return jax.lax.switch(index, branches, x)

    fun.defvjp(
        lambda x, index: jax.lax.switch(index, with_gradients, x),
        lambda gradient, weight: (weight * gradient, None),
    )
    return lambda x, index: fun(x, index)
