"""`Solver`: the same solve, one iteration at a time, for loops that the user owns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxcg import _cache, _engine, _options, _task, _variables
from jaxcg._engine import Run
from jaxcg._options import Options
from jaxcg._result import Result
from jaxcg._tree import static_field
from jaxcg._variables import Frame


def _from_result(name: str) -> Any:
    return property(lambda state: getattr(state.result, name), doc=f"As `Result.{name}`.")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """A solve between two iterations. It is a pytree of arrays, whose layout is private.

    It has every attribute of a `Result`. Until the solve ends, `status` is `Status.RUNNING`.
    """

    _frame: Frame
    _run: Run
    _value_dtype: str = static_field()

    @property
    def result(self) -> Result:
        """The `Result` so far."""
        return _task.present(self._frame, _task.report(self._run, list, self._value_dtype))

    @property
    def done(self) -> Array:
        """Whether the solve has ended, for whatever reason."""
        return self._run.phase == _engine.DONE

    x = _from_result("x")
    fun = _from_result("fun")
    jac = _from_result("jac")
    aux = _from_result("aux")
    status = _from_result("status")
    success = _from_result("success")
    message = _from_result("message")
    nit = _from_result("nit")
    nfev = _from_result("nfev")
    njev = _from_result("njev")
    history = _from_result("history")


class Solver:
    """The iteration of `minimize`, as a pure transition between states.

    Args:
        fun: `fun(x, *args)`, as for `minimize`.
        **options: The keywords of `minimize`.

    Example:
        >>> import jax.numpy as jnp, jaxcg
        >>> solver = jaxcg.Solver(lambda x, c: jnp.sum(jnp.cosh(x - c)), gtol=1e-5)
        >>> state = solver.init(jnp.zeros(2), 1.0)
        >>> while not state.done:
        ...     state = solver.step(state, 1.0)
        >>> print(state.x.round(3), state.success)
        [1. 1.] True
    """

    def __init__(self, fun: Callable[..., Any], **options: Any) -> None:
        _task.as_arguments(fun, ())
        self._fun, self._options = fun, _options.options(**options)

    def init(self, x0: Any, *args: Any) -> State:
        """Evaluate the objective at `x0`, and return the state before the first iteration."""
        return _cache.call(_init, self._fun, *_variables.split(x0), args, self._options)

    def step(self, state: State, *args: Any) -> State:
        """Take one iteration. A state that is done is returned as it is.

        The state holds the value and gradient for the `args` of `init`, so pass the same again.
        """
        if not isinstance(state, State):
            raise TypeError(f"step takes the state from init, not {type(state).__name__}.")
        return _cache.call(_step, self._fun, state, args, self._options)


def _init(
    fun: Callable[..., Any], frame: Frame, variables: list[Array], args: Any, options: Options
) -> State:
    task, x = _task.prepare(fun, frame, _variables.firm(variables), args, options, pack=False)
    run = task.blank(x)
    return State(frame, task.solve(run, until=run.nit), task.result(run).fun.dtype.name)


def _step(fun: Callable[..., Any], state: State, args: Any, options: Options) -> State:
    run = state._run
    task, _ = _task.prepare(fun, state._frame, run.here.x, args, options, pack=False)
    return dataclasses.replace(state, _run=task.solve(run, until=run.nit + 1))
