"""One problem in the form that the engine takes, and the way back to the user's form."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import _sharding, _tree
from jaxcg._base._result import History, Result
from jaxcg._base._status import Status
from jaxcg._base._tree import Tree, static_field
from jaxcg._core._iteration import Engine
from jaxcg._core._state import DONE, Run
from jaxcg._problem import _monitor, _objective
from jaxcg._problem._layout import Layout
from jaxcg._problem._objective import Traced
from jaxcg._problem._options import Options
from jaxcg._problem._variables import Frame


def as_arguments(fun: Any, args: Any) -> tuple[Any, ...]:
    """`args` as a tuple. Anything but a plain tuple is one argument."""
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), not {type(fun).__name__}.")
    return args if type(args) is tuple else (args,)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """An objective on blocks of variables, with its options. Its leaves are all that it reads."""

    objective: Traced
    preconditioner: Traced | None
    options: Options  # Without the functions among its leaves.
    frame: Frame
    layout: Layout = static_field()

    def engine(self, x: Tree) -> Engine:
        engine = self.options.engine(x, self._value_dtype, self.preconditioner)
        if self.options.callback is None and not self.options.progress:
            return engine
        line = _monitor.ProgressLine()

        def monitor(run: Run, moved: Array) -> Array:
            result, stop = self.result(run._replace(history=None)), jnp.zeros_like(moved)
            moved &= run.phase != DONE
            if self.options.progress:
                stop |= line.update(result, engine.stopping.grad_norm(run.here), moved)
            if (callback := self.options.callback) is not None:
                payload = (self.frame, result)
                stop |= _monitor.ask(lambda pair: callback.function(present(*pair)), payload, moved)
            return stop

        return dataclasses.replace(engine, monitor=monitor)

    def blank(self, x: Tree) -> Run:
        """A run that has yet to evaluate `x`."""
        with _sharding.mesh_context((self, x)):
            value, aux = self.objective.zeros()
            zero = jnp.zeros((), _tree.scalar_dtype((x, value)))
            typed = functools.partial(
                _sharding.typed, _sharding.explicit_mesh(x), _sharding.varying_axes(x)
            )
            return typed(self.engine(x).blank(x, aux, typed(zero)))

    def solve(self, run: Run, until: Array | None = None) -> Run:
        """Run to the end, or until `until` iterations are complete."""
        engine = self.engine(run.here.x)
        with _sharding.mesh_context((self, run)):
            new = engine.solve(self.objective, run, until)
        if self.options.progress:
            ended = (new.phase == DONE) & (run.phase != DONE)
            norm = engine.stopping.grad_norm(new.here)
            _monitor.ProgressLine().close(self.result(new), norm, ended)
        return new

    def result(self, run: Run) -> Result:
        """The result so far, with `x` and `jac` as lists of variables."""
        return report(run, self.layout.unpack, self._value_dtype)

    @property
    def _value_dtype(self) -> Any:
        return self.objective.jaxpr.outvars[0].aval.dtype


def report(run: Run, unpack: Callable[[Tree], Tree], value_dtype: Any) -> Result:
    return Result(
        x=unpack(run.here.x),
        fun=run.here.value.astype(value_dtype),
        jac=unpack(run.here.grad),
        aux=run.here.aux,
        status=jnp.where(run.phase == DONE, run.status, int(Status.RUNNING)),
        nit=run.nit,
        nfev=run.nfev,
        njev=run.njev,
        history=None if run.history is None else History(*jnp.unstack(run.history, axis=-1)),
    )


def present(frame: Frame, result: Result) -> Result:
    """A result whose `x` and `jac` are lists of variables, in the form of the user's `x0`."""
    return dataclasses.replace(result, x=frame.fill(result.x), jac=frame.fill_gradient(result.jac))


def prepare(
    fun: Callable[..., Any],
    frame: Frame,
    variables: Sequence[Array],
    args: tuple[Any, ...],
    options: Options,
) -> tuple[Task, list[Array]]:
    """Trace the user's functions, and return the task with its starting blocks."""
    layout = Layout(variables)
    objective, x = _trace_objective(
        lambda x: fun(frame.fill(layout.unpack(x)), *args), layout.pack(variables), options
    )
    preconditioner = None
    if (apply := options.preconditioner) is not None:

        def on_blocks(vector: Tree) -> Tree:
            tree = frame.fill_gradient(layout.unpack(vector))
            return layout.pack(frame.extract(_objective.conform(apply(tree), tree)))

        with _sharding.mesh_context(x):
            zeros = _tree.wide_zeros(x)
        preconditioner = _objective.trace("preconditioner", on_blocks, zeros)
    bare = dataclasses.replace(options, preconditioner=None, rule=None)
    return Task(objective, preconditioner, bare, frame, layout), x


def _trace_objective(
    function: Callable[[Tree], Any], x: list[Array], options: Options
) -> tuple[Traced, list[Array]]:
    """The objective and its start. On a mesh, a first trace shows what type the start needs."""
    objective = _objective.trace_objective(function, x, options.has_aux)
    axes = objective.jaxpr.outvars[0].aval.manual_axis_type.varying
    if _sharding.varying_axes(x) - axes:
        raise ValueError(
            "Inside jax.shard_map, x0 differs between devices but the value of fun does not. To "
            "spread one problem over devices, pass a sharded x0 without shard_map."
        )
    axes |= _sharding.varying_axes(options)
    mesh = _sharding.explicit_mesh((x, objective, options))
    if mesh is None and not axes:
        return objective, x
    typed = functools.partial(_sharding.typed, mesh, axes)
    with _sharding.mesh_context((x, objective, options)):
        x = typed(x)
        return _objective.trace_objective(lambda x: typed(function(x)), x, options.has_aux), x
