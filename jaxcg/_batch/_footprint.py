"""What one problem of a batch takes, from which the lanes and the chunks are sized."""

import dataclasses
from typing import Any

import jax
from jax import Array, lax

from jaxcg._base import _cost, _memory, _vectors
from jaxcg._base._traced import Traced
from jaxcg._problem._stages import ITERATION
from jaxcg._problem._traced_problem import TracedProblem

# A loop holds its state, the next one and a fresh one. XLA also reorders and copies arrays.
_STATES, _SLACK = 3, 2

# In a tiny problem the solver's scalar work is most of the time.
_TINY_VARIABLES, _TINY_COST = 16, 4000


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Footprint:
    """Sizes in bytes, and the traits that decide whether lanes suit a problem.

    Attributes:
        shared: The arrays that all problems read.
        rows: A problem's own inputs.
        result: Its summary, of which the result is a part.
        state: The solver's state.
        evaluation: What a value and its gradient take on a lane, with the rows that they read;
            `None` if `vmap` refuses them.
        cost: About what a value costs, in operations on one array entry.
        is_tiny: Whether the problem is small, cheap and free of branches.
        is_sharded: Whether its variables are spread over devices.
        begins_iterating: Whether its first stage is the iteration.
    """

    shared: int
    rows: int
    result: int
    state: int
    evaluation: int | None
    cost: int
    is_tiny: bool
    is_sharded: bool
    begins_iterating: bool

    @property
    def own(self) -> int:
        """The least that a problem in hand takes."""
        return self.state + max(self.rows, self.evaluation or 0)

    @property
    def lane(self) -> int:
        """The most that it takes."""
        return _STATES * self.state + _SLACK * max(self.rows, self.evaluation or 0)


def measure(setup: Traced, rows: list[Any]) -> Footprint:
    """The footprint of the problem that `setup` makes of rows like these."""

    def begin(rows: list[Array]) -> Any:
        problem, variables = setup(rows)
        summary = problem.init(variables)
        names = problem.stage_names(variables)
        return summary, [problem.stage(name, variables).begin(summary) for name in names]

    def evaluate(rows: list[Array], x: list[Array]) -> Any:
        problem = setup(rows)[0]
        value, aux, gradient = problem.objective.linearize(x)
        precondition = problem.rules.preconditioner_at(problem.layout, x) or list
        return value, aux, precondition(gradient())

    def expand(rows: list[Array], x: list[Array]) -> Any:
        problem, variables = setup(rows)
        grad, others, hessian = problem.finish(variables).expand(x)
        if not problem.finish(variables).setting.at_once:
            return grad, others, hessian(grad)
        count = _vectors.dimension(x)
        return grad, others, jax.vmap(hessian)([lax.broadcast(g, (count,)) for g in grad])

    (summary, states), (problem, x) = jax.eval_shape(begin, rows), setup.output_types
    try:
        evaluation = _memory.per_lane(evaluate, rows, summary.iterate.x)
        if len(states) > 1:
            evaluation = max(evaluation, _memory.per_lane(expand, rows, summary.iterate.x))
    except Exception:  # Any operation may lack a rule for `vmap`. A loop needs none.
        evaluation = None
    return Footprint(
        shared=_memory.size_of(setup.constants),
        rows=_memory.size_of(rows),
        result=_memory.size_of(summary),
        state=max(map(_memory.size_of, states)),
        evaluation=evaluation,
        cost=problem.objective.cost,
        is_tiny=is_tiny(problem, x),
        begins_iterating=problem.stage_names(x)[0] == ITERATION,
        is_sharded=any(any(variable.sharding.spec) for variable in x),
    )


def is_tiny(problem: TracedProblem, x: list[Any]) -> bool:
    """Whether it is small, cheap and free of branches."""
    objective, rules = problem.objective, problem.rules
    functions = (objective.fun, objective.jac, rules.formula, rules.preconditioner)
    return (
        _vectors.dimension(x) <= _TINY_VARIABLES
        and objective.cost <= _TINY_COST
        and problem.options.callback is None
        and all(_cost.vectorises(f.program.jaxpr) for f in functions if f is not None)
    )
