"""Ground states, orbitals and a waveform inversion, beside Pymanopt's and SciPy's CG.

No solver has a preconditioner. The peers call compiled values and gradients, and Pymanopt has its
default formula and line search. SciPy minimises the objective of the normalised variables. Each
solver stops once the gradient along the manifold has the length `GTOL`, which is checked outside
it. Times are those of the processor, for the best of a few warm runs.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxcg
from benchmarks._markdown import table
from benchmarks._report import geometric_mean
from examples import condensate, inversion

GTOL, MAX_ITER, ROUNDS = 1e-4, 20_000, 2
BUDGETS = (60, 200)  # Values, for the inversion.


class Task(NamedTuple):
    """An objective of a real matrix with orthonormal columns, which may be just one."""

    name: str
    fun: Callable[[Any], jax.Array]
    start: np.ndarray


class Ending(NamedTuple):
    x: Any
    nfev: Any
    njev: Any


class OutOfBudgetError(Exception):
    pass


class Counted:
    """A compiled objective for a peer. It keeps the lowest point, and can enforce a budget."""

    def __init__(self, fun: Callable[[Any], jax.Array]) -> None:
        self._value, self._gradient = jax.jit(fun), jax.jit(jax.grad(fun))
        self.reset()

    def reset(self, budget: float = math.inf) -> None:
        self.nfev, self.njev, self.budget, self.least, self.best = 0, 0, budget, math.inf, None

    def value(self, x: np.ndarray) -> float:
        if self.nfev >= self.budget:
            raise OutOfBudgetError
        self.nfev, value = self.nfev + 1, float(self._value(x))
        if value < self.least:
            self.least, self.best = value, x.copy()
        return value

    def gradient(self, x: np.ndarray) -> np.ndarray:
        self.njev, self.latest = self.njev + 1, np.asarray(self._gradient(x))
        return self.latest


def tasks(seed: int) -> list[Task]:
    points, spacing = np.linspace(-10, 10, 400, retstep=True)
    diagonal = (1 / spacing**2 + points**2 / 2)[:, None]

    def oscillator(u: jax.Array) -> jax.Array:
        return jnp.sum(diagonal * u**2) - jnp.sum(u[1:] * u[:-1]) / spacing**2

    energy, psi, args = condensate.problem(side=48, rotation=0.5, seed=seed)

    def rotating(parts: jax.Array) -> jax.Array:
        return energy(jax.lax.complex(*parts.reshape(2, *psi.shape)), *args)

    random = np.random.default_rng(seed)
    found = [
        Task("ground state", oscillator, random.normal(size=(400, 1))),
        Task("six orbitals", oscillator, random.normal(size=(400, 6))),
        Task("condensate", rotating, np.stack([psi.real, psi.imag]).reshape(-1, 1)),
    ]
    return [task._replace(start=np.asarray(_orthonormal(task.start))) for task in found]


def _orthonormal(x: Any) -> jax.Array:
    return x / jnp.linalg.norm(x) if x.shape[1] == 1 else jnp.linalg.qr(x)[0]


def _jaxcg(method: str, task: Task) -> Callable[[], Ending]:
    manifold = jaxcg.Sphere() if task.start.shape[1] == 1 else jaxcg.Stiefel()
    options = {"method": method, "gtol": GTOL, "norm": 2, "max_iter": MAX_ITER}

    @jax.jit
    def solve(start: jax.Array) -> Ending:
        result = jaxcg.minimize(task.fun, start, manifold=manifold, **options)
        return Ending(result.x, result.nfev, result.njev)

    return lambda: jax.block_until_ready(solve(task.start))


def _run_pymanopt(counted: Counted, kind: str, start: np.ndarray, gtol: float) -> np.ndarray:
    import pymanopt  # Only this part of the benchmark needs it.

    manifold = getattr(pymanopt.manifolds, kind)(*start.shape)
    wrap = pymanopt.function.numpy(manifold)
    value, gradient = wrap(lambda x: counted.value(x)), wrap(lambda x: counted.gradient(x))
    optimiser = pymanopt.optimizers.ConjugateGradient(
        max_iterations=MAX_ITER, min_gradient_norm=gtol, min_step_size=0, verbosity=0
    )
    problem = pymanopt.Problem(manifold, value, euclidean_gradient=gradient)
    return optimiser.run(problem, initial_point=start).point


def _pymanopt(task: Task) -> Callable[[], Ending]:
    counted, kind = Counted(task.fun), "Sphere" if task.start.shape[1] == 1 else "Stiefel"

    def solve() -> Ending:
        counted.reset()
        return Ending(_run_pymanopt(counted, kind, task.start, GTOL), counted.nfev, counted.njev)

    return solve


def _run_scipy(counted: Counted, start: np.ndarray, callback: Any = None) -> np.ndarray:
    options = {"method": "CG", "callback": callback, "options": {"gtol": 0, "maxiter": MAX_ITER}}
    return scipy.optimize.minimize(counted.value, start.ravel(), jac=counted.gradient, **options).x


def _scipy(task: Task) -> Callable[[], Ending]:
    shape = task.start.shape
    counted = Counted(lambda x: task.fun(_orthonormal(x.reshape(shape))))

    def stop(flat: np.ndarray) -> None:
        """Its own test would pass as `x` grows. This is the gradient at the normalised point."""
        x, grad = flat.reshape(shape), counted.latest.reshape(shape)
        if np.sum((grad.T @ grad) * (x.T @ x)) <= GTOL**2:
            raise StopIteration

    def solve() -> Ending:
        counted.reset()
        x = _run_scipy(counted, task.start, stop).reshape(shape)
        return Ending(_orthonormal(x), counted.nfev, counted.njev)

    return solve


SOLVERS = {
    "dai-kou": functools.partial(_jaxcg, "dai-kou"),
    "auto": functools.partial(_jaxcg, "auto"),
    "Pymanopt": _pymanopt,
    "SciPy": _scipy,
}


def _seconds(solve: Callable[[], Ending]) -> float:
    began = time.process_time()
    solve()
    return time.process_time() - began


def manifold_report(seed: int) -> str:
    rows, gradients, times = [], [], []
    for task in tasks(seed):
        figures, judge = {}, jax.jit(jax.value_and_grad(task.fun))
        for name, prepare in SOLVERS.items():
            solve = prepare(task)
            x, nfev, njev = map(np.asarray, solve())
            seconds = min(_seconds(solve) for _ in range(ROUNDS))
            value, grad = map(np.asarray, judge(x))
            length = np.linalg.norm(grad - x @ (x.T @ grad + grad.T @ x) / 2)
            figures[name] = int(njev), seconds
            counts = [int(nfev), int(njev), 1e3 * seconds]
            rows.append([task.name, name, f"{value:.8f}", f"{length:.1e}", *counts])
        gradients.append(figures["dai-kou"][0] / figures["Pymanopt"][0])
        times.append(figures["dai-kou"][1] / figures["Pymanopt"][1])
    header = ["problem", "solver", "value", "gradient's length", "values", "gradients", "ms"]
    return (
        f"{table(header, rows)}\n\ndai-kou relative to Pymanopt, as geometric means: "
        f"{geometric_mean(gradients):.2f} of the gradients, "
        f"{geometric_mean(times):.2f} of the time."
    )


def _inversion_row(geometry: str) -> list[Any]:
    fun, start, args = inversion.problem(geometry)
    counted = Counted(lambda x: fun(x.reshape(start.shape).astype(start.dtype), *args))
    flat = np.asarray(start, float).ravel()

    def ours(budget: int, **options: Any) -> np.ndarray:
        return jaxcg.minimize(fun, start, args, max_evals=budget, **options).x

    def peer(run: Callable[[], Any], budget: int) -> np.ndarray:
        counted.reset(budget)
        with contextlib.suppress(OutOfBudgetError):
            run()
        return counted.best.reshape(start.shape)

    solvers = [
        ours,
        functools.partial(ours, preconditioner="none"),
        functools.partial(peer, lambda: _run_pymanopt(counted, "Euclidean", flat, 0)),
        functools.partial(peer, lambda: _run_scipy(counted, flat)),
    ]
    errors = (" / ".join(f"{inversion.model_error(s(n)):.3f}" for n in BUDGETS) for s in solvers)
    return [geometry, *errors]


def inversion_report() -> str:
    header = ["geometry", "jaxcg", 'with preconditioner="none"', "Pymanopt", "SciPy"]
    return (
        f"The model's error relative to the start's, after {BUDGETS[0]} / {BUDGETS[1]} values.\n\n"
        + table(header, [_inversion_row(geometry) for geometry in inversion.GEOMETRIES])
    )


def report(precision: str, seed: int) -> str:
    """The peers compute in float64, so that is for the manifolds. Inversions are run in float32."""
    if precision == "float64":
        return f"## float64, on manifolds\n\n{manifold_report(seed)}"
    return f"## float32, a waveform inversion\n\n{inversion_report()}"
