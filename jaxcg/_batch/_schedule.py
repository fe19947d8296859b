"""A batch on one device: choosing between a loop and lanes, and running it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._autodiff import _implicit
from jaxcg._base import _checks, _cost, _sharding, _traced, _vectors
from jaxcg._base._result import Result
from jaxcg._base._structure import static_field
from jaxcg._base._traced import Traced
from jaxcg._batch import _lanes
from jaxcg._batch._lanes import Report
from jaxcg._batch._problems import Problems
from jaxcg._problem import _traced_problem
from jaxcg._problem._options import Options
from jaxcg._problem._traced_problem import TracedProblem

_NAMES = ("auto", "loop", "lanes")

# An accelerator is not busy below thousands of small lanes. A CPU pays for each, idle or not.
_ACCELERATOR_LANES = 4096
_CPU_LANES = 32
_LANE_BYTES = 2**30  # What all lanes together may take.

# On a CPU, lanes pay when the objective mostly reads an array that all problems share and no cache
# holds, for they read it once for all. benchmarks/batch.py measures either side of this size.
_SHARED_BYTES = 2**23
_SHARED_RATIO = 4  # Of the shared bytes to a lane's own.

# They also pay for tiny problems, where the solver's scalar work is most of the time. A few lanes
# do that in vector registers. They take longer to compile, which only a long batch repays.
FEW_LANES = 8
_TINY_VARIABLES, _TINY_COST, _LONG_BATCH = 16, 4000, 1024


@dataclasses.dataclass(frozen=True)
class Schedule:
    """What the user asked for, and the kind of device that it is for."""

    name: str
    lanes: int | None
    platform: str


def schedule(name: Any, lanes: Any, platform: str) -> Schedule:
    """Check the keywords `schedule` and `lanes`."""
    if not isinstance(name, str):
        raise TypeError(f"schedule must be one of {', '.join(_NAMES)}, not {name!r}.")
    if (spelling := _checks.spelling(name)) not in _NAMES:
        raise _checks.unknown("schedule", name, _NAMES)
    if lanes is None:
        return Schedule(spelling, None, platform)
    if spelling == "loop":
        raise ValueError('schedule="loop" has no lanes. Drop one of the two keywords.')
    return Schedule("lanes", _checks.size("lanes", lanes, least=1), platform)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    """How to solve any number of problems of one form. Its leaves are all that they share."""

    setup: Traced  # From a problem's rows to that problem and its start.
    rtol: Any
    lanes: int | None = static_field()  # With none, problems run one after another.

    def owner(self, fun: Any) -> Any:
        """As `TracedProblem.owner`."""
        return self.setup.output_types[0].owner(fun)

    def solve(self, data: list[Array], report: Report = lambda before, now: None) -> Result:
        """The differentiable results of the problems that own the rows of `data`."""
        size = len(data[0])
        setup, rows = _implicit.frozen((self.setup, data))

        def solve_one(numbered: tuple[Array, list[Array]]) -> Result:
            problem, variables = setup(numbered[1])
            result = problem.result(problem.solve(problem.init(variables)))
            report(numbered[0], numbered[0] + 1)
            return result

        def attach(rows: list[Array], result: Result) -> Result:
            return _implicit.with_derivatives(self.setup(rows)[0], self.rtol, result)

        with _sharding.mesh_context((self, data)):
            if self.lanes is None or size == 0:
                results = lax.map(solve_one, (jnp.arange(size, dtype=jnp.int32), rows))
            else:
                results = _lanes.solve(setup, rows, min(self.lanes, size), report)
            return jax.vmap(attach)(data, results)


def plan(
    fun: Callable[..., Any], problems: Problems, options: Options, rtol: Any, wish: Schedule
) -> Plan:
    """Trace the objective for one problem, and choose the schedule from what that shows."""

    def trace_one(rows: list[Array], shared: Problems, options: Options) -> Any:
        frame, variables, args, bounds, curvature = shared.assemble(rows)
        options = dataclasses.replace(options, curvature=curvature)
        return _traced_problem.trace_problem(fun, frame, variables, args, options, bounds)

    with _sharding.mesh_context(problems):
        rows = [_row_type(array) for array in problems.own]
    setup = _traced.trace("fun", trace_one, rows, dataclasses.replace(problems, own=[]), options)
    return Plan(setup, rtol, wish.lanes or _choose_lanes(wish, setup, rows, problems.size))


def _row_type(array: Array) -> Any:
    """A row of the array, or only its type if that says all."""
    if len(array) and not jax.typeof(array).sharding.mesh.empty:
        return array[0]
    return jax.ShapeDtypeStruct(array.shape[1:], array.dtype)


def _choose_lanes(wish: Schedule, setup: Traced, rows: list[Array], size: int) -> int | None:
    problem, x = setup.output_types
    on_cpu, shared = wish.platform == "cpu", _bytes(setup.constants)
    if wish.name == "auto" and on_cpu and size >= _LONG_BATCH and _is_tiny(problem, x):
        return FEW_LANES
    if wish.name == "loop" or (wish.name == "auto" and on_cpu and shared < _SHARED_BYTES):
        return None
    intermediates = [v.aval for e in problem.objective.fun.program.jaxpr.eqns for v in e.outvars]
    state = jax.eval_shape(lambda rows: TracedProblem.init(*setup(rows)), rows)
    own = _bytes((rows, state, intermediates))
    lanes = min(_CPU_LANES if on_cpu else _ACCELERATOR_LANES, _LANE_BYTES // own)
    if wish.name == "lanes":
        return max(lanes, 1)
    if any(any(variable.sharding.spec) for variable in x):
        return None  # One such problem already occupies all its devices.
    return lanes if lanes > 1 and (shared >= _SHARED_RATIO * own or not on_cpu) else None


def _is_tiny(problem: TracedProblem, x: list[Any]) -> bool:
    objective, rules = problem.objective, problem.rules
    functions = (objective.fun, objective.jac, rules.formula, rules.preconditioner)
    return (
        _vectors.dimension(x) <= _TINY_VARIABLES
        and objective.cost <= _TINY_COST
        and problem.options.callback is None
        and all(_cost.vectorises(f.program.jaxpr) for f in functions if f is not None)
    )


def _bytes(tree: Any) -> int:
    arrays = [a for a in jax.tree.leaves(tree) if hasattr(a, "dtype")]
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in arrays)
