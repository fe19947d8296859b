"""A batch on one device: choosing between a loop and lanes, and running it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg import _autodiff, _problem
from jaxcg._base import _checks, _cost, _device, _sharding, _traced, _vectors
from jaxcg._base._cache import static_field
from jaxcg._base._result import Result
from jaxcg._base._traced import Traced
from jaxcg._batch._lanes import Lanes
from jaxcg._batch._passes import Batch, Report, Serial, SummaryTable
from jaxcg._batch._problems import Problems
from jaxcg._problem import TracedProblem, _solve, _stages
from jaxcg._problem._options import Options
from jaxcg._problem._stages import ITERATION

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


def measure_footprint(setup: Traced, rows: list[Any]) -> Footprint:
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
        evaluation = _cost.bytes_per_lane(evaluate, rows, summary.iterate.x)
        if len(states) > 1:
            evaluation = max(evaluation, _cost.bytes_per_lane(expand, rows, summary.iterate.x))
    except Exception:  # Any operation may lack a rule for `vmap`. A loop needs none.
        evaluation = None
    return Footprint(
        shared=_cost.bytes_of(setup.constants),
        rows=_cost.bytes_of(rows),
        result=_cost.bytes_of(summary),
        state=max(map(_cost.bytes_of, states)),
        evaluation=evaluation,
        cost=problem.objective.cost,
        is_tiny=_is_tiny(problem, x),
        begins_iterating=problem.stage_names(x)[0] == ITERATION,
        is_sharded=any(any(variable.sharding.spec) for variable in x),
    )


def _is_tiny(problem: TracedProblem, x: list[Any]) -> bool:
    """Whether it is small, cheap and free of branches."""
    objective, rules = problem.objective, problem.rules
    functions = (objective.fun, objective.jac, rules.formula, rules.preconditioner)
    return (
        _vectors.dimension(x) <= _TINY_VARIABLES
        and objective.cost <= _TINY_COST
        and problem.options.callback is None
        and all(_cost.vectorises(f.program.jaxpr) for f in functions if f is not None)
    )


_NAMES = ("auto", "loop", "lanes")

# With this many small lanes, an accelerator spends about as long on a kernel's data as on launching
# it, so that more would only add to those that idle at the end. A CPU pays for each lane.
_ACCELERATOR_LANES = 2**18
_CPU_LANES = 32
# A solve that begins with the finish seldom needs the iteration, whose pass can then be narrower.
_FALLBACK_DIVISOR, _FALLBACK_LANES = 16, 1024

# On a CPU, lanes pay when the objective mostly reads an array that all problems share and no cache
# holds, for they read it once for all. benchmarks/batch.py measures either side of this size.
_SHARED_BYTES = 2**23
_SHARED_RATIO = 4  # Of the shared bytes to a lane's own.

# Since JAX 0.12 they also pay for the iteration on tiny problems, where the solver's scalar work is
# most of the time. A few lanes do that in vector registers. They take longer to compile, which only
# a long batch repays. The finish of such a problem is faster in a loop.
_FEW_LANES_PAY = jax.__version_info__ >= (0, 12)
FEW_LANES = 8
_LONG_BATCH = 1024


@dataclasses.dataclass(frozen=True)
class Schedule:
    """What the user asked for."""

    name: str
    lanes: int | None


@dataclasses.dataclass(frozen=True)
class Target:
    """The kind of device that a program is for, and the bytes that its lanes may take."""

    is_cpu: bool
    budget: int

    @classmethod
    def of(cls, device: Any) -> "Target":
        """`None` stands for an accelerator that this process does not have."""
        return cls(_device.is_cpu(device), _device.budget(device))

    @classmethod
    def unknown(cls) -> list["Target"]:
        """A CPU and an accelerator. A traced program learns which only when it is lowered."""
        return [cls(True, _device.budget(_device.host())), cls.of(_device.accelerator())]


def schedule(name: Any, lanes: Any) -> Schedule:
    """Check the keywords `schedule` and `lanes`."""
    if not isinstance(name, str):
        raise TypeError(f"schedule must be one of {', '.join(_NAMES)}, not {name!r}.")
    if (spelling := _checks.spelling(name)) not in _NAMES:
        raise _checks.unknown("schedule", name, _NAMES)
    if lanes is None:
        return Schedule(spelling, None)
    if spelling == "loop":
        raise ValueError('schedule="loop" has no lanes. Drop one of the two keywords.')
    return Schedule("lanes", _checks.size("lanes", lanes, least=1))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    """How to solve any number of problems of one form. Its leaves are all that they share."""

    setup: Traced  # From a problem's rows to that problem and its start.
    derivatives: Any
    requested: Schedule = static_field()

    def owner(self, fun: Any) -> Any:
        """As `TracedProblem.owner`."""
        return self.setup.output_types[0].owner(fun)

    def solve(
        self, data: list[Array], targets: list[Target], report: Report = lambda before, now: None
    ) -> Result:
        """The differentiable results of the problems that own the rows of `data`.

        `targets` is the one that the program is for, or else `Target.unknown()`.
        """
        size = len(data[0])
        setup, rows = _autodiff.frozen((self.setup, data))

        def solve_one(numbered: tuple[Array, list[Array]]) -> Result:
            problem, variables = setup(numbered[1])
            result = problem.solve(variables)
            report(numbered[0], numbered[0] + 1)
            return result

        def solve_for(target: Target) -> Result:
            lanes = choose_lanes(self.requested, target, footprint, size)
            if size == 0 or (lanes is None and footprint.is_sharded):
                return lax.map(solve_one, (jnp.arange(size, dtype=jnp.int32), rows))
            return _in_passes(Batch(setup, rows, report), lanes and min(lanes, size), target.is_cpu)

        def attach(rows: list[Array], result: Result) -> Result:
            return _autodiff.with_derivatives(self.setup(rows)[0], self.derivatives, result)

        with _sharding.mesh_context((self, data)):
            footprint = measure_footprint(setup, list(map(row_type, rows)))
            first, *others = (functools.partial(solve_for, target) for target in targets)
            if others and choose_lanes(self.requested, targets[1], footprint, size):
                results = lax.platform_dependent(cpu=first, default=others[0])
            else:
                results = first()
            return jax.vmap(attach)(data, results)


def make_pass(batch: Batch, name: str, lanes: int | None, on_cpu: bool) -> Any:
    """The pass of the stage that has this name: a `Serial` or `Lanes`."""
    is_brief = name == _stages.FINISH and _is_tiny(*batch.setup.output_types)
    if lanes is None or (is_brief and on_cpu and lanes == FEW_LANES):
        return Serial(batch, name, is_brief)
    if name == _stages.ITERATION != batch.stage_names[0]:
        lanes = max(lanes // _FALLBACK_DIVISOR, min(lanes, _FALLBACK_LANES))
    return Lanes(batch, name, lanes, on_cpu)


def _in_passes(batch: Batch, lanes: int | None, on_cpu: bool) -> Result:
    size = len(batch.data[0])

    def run_pass(name: str, table: SummaryTable) -> SummaryTable:
        one = make_pass(batch, name, lanes, on_cpu)
        return one.run(one.start(table), table, size)[1]

    def cycle(table: SummaryTable) -> SummaryTable:
        table = run_pass(batch.stage_names[0], table)
        return run_pass(batch.stage_names[1], table)

    if len(batch.stage_names) == 1:
        return batch.results(run_pass(*batch.stage_names, batch.start()))
    return batch.results(lax.while_loop(lambda table: table.ended < size, cycle, batch.start()))


def plan(
    fun: Callable[..., Any],
    problems: Problems,
    options: Options,
    derivatives: Any,
    requested: Schedule,
) -> Plan:
    """Trace the objective for one problem."""
    device = _device.likely(problems)

    def trace_one(rows: list[Array], shared: Problems, options: Options) -> Any:
        frame, variables, args, bounds, curvature = shared.assemble(rows)
        options = dataclasses.replace(options, curvature=curvature)
        problem, x = _problem.trace_problem(fun, frame, variables, args, options, bounds)
        return _solve.with_memory_for(device, problem, x), x

    with _sharding.mesh_context(problems):
        rows = [row_type(array) for array in problems.own]
    setup = _traced.trace("fun", trace_one, rows, dataclasses.replace(problems, own=[]), options)
    return Plan(setup, derivatives, requested)


def row_type(array: Any) -> Any:
    """A row of the array, or only its type if that says all."""
    if isinstance(array, Array) and len(array) and not jax.typeof(array).sharding.mesh.empty:
        return array[0]
    dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(array.shape[1:], dtype)


def choose_lanes(requested: Schedule, target: Target, problem: Footprint, size: int) -> int | None:
    """How many lanes suit a batch of this size; `None` for one problem after another."""
    if requested.lanes or requested.name == "loop":
        return requested.lanes
    most = _CPU_LANES if target.is_cpu else _ACCELERATOR_LANES
    lanes = min(most, power_of_two(target.budget // problem.lane))
    if requested.name == "lanes":
        return lanes
    # One sharded problem already occupies all its devices.
    if lanes == 1 or problem.evaluation is None or problem.is_sharded:
        return None
    if not target.is_cpu:
        return lanes
    if _FEW_LANES_PAY and problem.is_tiny and problem.begins_iterating and size >= _LONG_BATCH:
        return min(FEW_LANES, lanes)
    return lanes if problem.shared >= max(_SHARED_BYTES, _SHARED_RATIO * problem.own) else None


def power_of_two(limit: int) -> int:
    """The largest one up to this limit, and at least 1."""
    return 1 << (max(limit, 1).bit_length() - 1)
