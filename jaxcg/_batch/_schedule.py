"""A batch on one device: choosing between a loop and lanes, and running it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._autodiff import _implicit
from jaxcg._base import _checks, _sharding
from jaxcg._base._result import Result
from jaxcg._base._tree import static_field
from jaxcg._batch import _lanes
from jaxcg._batch._lanes import Report
from jaxcg._batch._problems import Problems
from jaxcg._problem import _objective, _traced_problem, _variables
from jaxcg._problem._objective import Traced
from jaxcg._problem._options import Options

_NAMES = ("auto", "loop", "lanes")

# An accelerator is not busy below thousands of small lanes. A CPU pays for each, idle or not.
_ACCELERATOR_LANES = 4096
_CPU_LANES = 32
_LANE_BYTES = 2**30  # What all lanes together may take.

# On a CPU, lanes pay when the objective mostly reads an array that all problems share and no cache
# holds, for they read it once for all. benchmarks/batch.py measures either side of this size.
_SHARED_BYTES = 2**23
_SHARED_RATIO = 4  # Of the shared bytes to a lane's own.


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

    setup: Traced  # From a problem's rows to its task and start.
    rtol: Any
    lanes: int | None = static_field()  # With none, problems run one after another.

    def solve(self, data: list[Array], report: Report = lambda before, now: None) -> Result:
        """The differentiable results of the problems that own the rows of `data`."""
        size = len(data[0])
        setup, rows = _implicit.frozen((self.setup, data))

        def solve_one(problem: tuple[Array, list[Array]]) -> Result:
            task, x = setup(problem[1])
            result = task.result(task.solve(task.blank(x)))
            report(problem[0], problem[0] + 1)
            return result

        def attach(rows: list[Array], result: Result) -> Result:
            return _implicit.attach(self.setup(rows)[0], self.rtol, result)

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

    structures = []  # Kept from JAX, whose caches would hold on to the objective's data with it.

    def prepare(rows: list[Array]) -> list[Any]:
        frame, variables, args = problems.assemble(rows)
        prepared = _traced_problem.prepare(fun, frame, _variables.firm(variables), args, options)
        structures.append(jax.tree.structure(prepared))
        return jax.tree.leaves(prepared)

    with _sharding.mesh_context(problems):
        rows = [a[0] if len(a) else jnp.zeros(a.shape[1:], a.dtype) for a in problems.own]
    setup = dataclasses.replace(_objective.trace("fun", prepare, rows), structure=structures.pop())
    return Plan(setup, rtol, wish.lanes or _choose_lanes(wish, setup, rows))


def _choose_lanes(wish: Schedule, setup: Traced, rows: list[Array]) -> int | None:
    task, x = setup(rows)
    intermediates = [v.aval for equation in task.objective.jaxpr.eqns for v in equation.outvars]
    own = _bytes((rows, jax.eval_shape(task.blank, x), intermediates))
    on_cpu = wish.platform == "cpu"
    lanes = min(_CPU_LANES if on_cpu else _ACCELERATOR_LANES, _LANE_BYTES // own)
    if wish.name != "auto":
        return max(lanes, 1) if wish.name == "lanes" else None
    if any(any(jax.typeof(block).sharding.spec) for block in x):
        return None  # One such problem already occupies all its devices.
    mostly_shared = _bytes(setup.constants) >= max(_SHARED_BYTES, _SHARED_RATIO * own)
    return lanes if lanes > 1 and (mostly_shared or not on_cpu) else None


def _bytes(tree: Any) -> int:
    arrays = [a for a in jax.tree.leaves(tree) if hasattr(a, "dtype")]
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in arrays)
