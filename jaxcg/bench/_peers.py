"""Other packages' solvers, with one way of counting.

`nfev` counts the values computed and `njev` the gradients; a joint evaluation adds one to each.
Peers keep their own defaults, except that every stopping test but the gradient's is switched off.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

MAX_GRADIENTS = 20_000

Objective = Callable[[Any], jax.Array]


class Lbfgs(NamedTuple):
    """optax's L-BFGS between two iterations."""

    x: Any
    state: Any
    evaluations: jax.Array

    @property
    def value(self) -> jax.Array:
        return self.state[-1].value

    @property
    def grad(self) -> Any:
        return self.state[-1].grad

    @property
    def nit(self) -> jax.Array:
        return self.state[0].count


def lbfgs_init(fun: Objective, x0: Any) -> Lbfgs:
    """Put the first value and gradient where the line search leaves the later ones.

    This does the job of `optax.value_and_grad_from_state` without its branch in every iteration.
    """
    value, grad = jax.value_and_grad(fun)(x0)
    *stages, search = optax.lbfgs().init(x0)
    return Lbfgs(x0, (*stages, search._replace(value=value, grad=grad)), jnp.array(1))


def lbfgs_step(fun: Objective, run: Lbfgs) -> Lbfgs:
    updates, state = optax.lbfgs().update(
        run.grad, run.state, run.x, value=run.value, grad=run.grad, value_fn=fun
    )
    evaluations = run.evaluations + state[-1].info.num_linesearch_steps
    return Lbfgs(optax.apply_updates(run.x, updates), state, evaluations)


def lbfgs_while(unfinished: Callable[[Lbfgs], jax.Array], fun: Objective, x0: Any) -> Lbfgs:
    """Run optax's L-BFGS in one compiled loop."""
    return jax.lax.while_loop(unfinished, functools.partial(lbfgs_step, fun), lbfgs_init(fun, x0))


class Counter:
    """A compiled objective for NumPy callers, which counts their calls.

    Args:
        value: The objective.
        value_and_grad: The same with its gradient.
        should_stop: Asked after each iteration.
        max_grads: The gradients after which no further iteration begins.

    Attributes:
        latest: The point of the latest gradient, with the value and that gradient.
    """

    def __init__(
        self,
        value: Callable[..., Any],
        value_and_grad: Callable[..., Any],
        should_stop: Callable[[], bool],
        max_grads: int = MAX_GRADIENTS,
    ) -> None:
        self._value, self._value_and_grad, self._should_stop = value, value_and_grad, should_stop
        self.max_grads = max_grads
        self.nit = self.nfev = self.njev = 0
        self.latest: tuple[np.ndarray, Any, np.ndarray] | None = None

    def value(self, x: np.ndarray) -> float:
        self.nfev += 1
        return float(self._value(x))

    def grad(self, x: np.ndarray) -> np.ndarray:
        return self._differentiate(x)[1]

    def value_and_grad(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.nfev += 1
        value, grad = self._differentiate(x)
        return float(value), grad

    def _differentiate(self, x: np.ndarray) -> tuple[Any, np.ndarray]:
        self.njev += 1
        value, grad = self._value_and_grad(x)
        self.latest = x, value, np.array(grad, np.float64)
        return self.latest[1:]

    def is_finished(self) -> bool:
        return self.njev >= self.max_grads or self._should_stop()


# Each of these stops once `max|g| <= gtol`, or when the counter says so, and returns its point.


def cg_descent(counter: Counter, x0: np.ndarray, gtol: float, **options: int) -> np.ndarray:
    import pycgdescent

    def grad(out: np.ndarray, x: np.ndarray) -> None:
        out[:] = counter.grad(x)

    def value_and_grad(out: np.ndarray, x: np.ndarray) -> float:
        value, out[:] = counter.value_and_grad(x)
        return value

    result = pycgdescent.minimize(
        counter.value,
        x0,
        jac=grad,
        funjac=value_and_grad,
        tol=gtol,
        options=pycgdescent.OptimizeOptions(**options),
        callback=lambda _: int(not counter.is_finished()),
    )
    counter.nit = result.nit
    return result.x


def scipy_lbfgsb(counter: Counter, x0: np.ndarray, gtol: float, bounds: Any = None) -> np.ndarray:
    budget = counter.max_grads
    options = {"gtol": gtol, "ftol": 0.0, "maxiter": budget, "maxfun": budget}
    box = None if bounds is None else scipy.optimize.Bounds(*map(np.asarray, bounds))
    keywords = {"method": "L-BFGS-B", "jac": True, "bounds": box, "options": options}
    return _scipy(counter, counter.value_and_grad, x0, **keywords)


def scipy_cg(counter: Counter, x0: np.ndarray, gtol: float) -> np.ndarray:
    options = {"gtol": gtol, "norm": np.inf, "maxiter": counter.max_grads}
    return _scipy(counter, counter.value, x0, method="CG", jac=counter.grad, options=options)


def _scipy(
    counter: Counter, fun: Callable[..., Any], x0: np.ndarray, **keywords: Any
) -> np.ndarray:
    def stop_when_finished(intermediate_result: Any) -> None:
        if counter.is_finished():
            raise StopIteration

    with np.errstate(all="ignore"):
        result = scipy.optimize.minimize(fun, x0, callback=stop_when_finished, **keywords)
    counter.nit = result.get("nit", 0)  # It has none if the bounds fix every variable.
    return result.x
