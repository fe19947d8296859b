"""Many problems, methods and options behind a few compiled solves.

Compiling a solve takes seconds and running one takes microseconds. So every problem here has the
same eight variables, of which it may ignore some, and traced indices choose problem and method.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxcg

N = 8
_RANDOM = np.random.default_rng(0)
_ROTATION = np.linalg.qr(_RANDOM.normal(size=(N, N)))[0]
_DESIGN = _RANDOM.normal(size=(40, N))
_TARGETS = _RANDOM.normal(size=40)
_TRUTH = np.linspace(0.3, 1.7, N)
_CHANCES = 1 / (1 + np.exp(-_DESIGN @ _TRUTH))
_CUBICS = _TRUTH**3 + _TRUTH


class Problem(NamedTuple):
    fun: Callable  # Of as many variables as `start` has.
    start: tuple
    solution: tuple | None = None


def _like(z, array):
    return jnp.asarray(array, z.dtype)


def _bowl(z, condition):
    r = _like(z, _ROTATION) @ z
    return jnp.sum(_like(z, np.geomspace(1, condition, N)) * r**2)


def _rosenbrock(z):
    return jnp.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2)


def _powell_singular(z):
    a, b, c, d = z
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


def _cancelling(z):
    r = _like(z, _DESIGN) @ z
    return jnp.sum(jnp.exp(r) - 1 - r)


def _residuals(z, targets):
    return jnp.mean((_like(z, _DESIGN) @ z - _like(z, targets)) ** 2)


def _logistic(z):
    logits = _like(z, _DESIGN) @ z
    return jnp.mean(jnp.logaddexp(0, logits) - _like(z, _CHANCES) * logits)


def with_gradient(fun, distort):
    """`fun`, claiming to have the gradient `distort(true gradient)`."""
    wrong = jax.custom_vjp(fun)
    wrong.defvjp(lambda z: (fun(z), z), lambda z, w: (w * distort(jax.grad(fun)(z)),))
    return wrong


def _nan_gradient_beyond(z):
    # The branch not taken poisons the gradient alone, as in many a user's `where`.
    return jnp.sum(jnp.hypot(1, z - 1) + 0 * jnp.where(z < 1.05, jnp.sqrt(1.05 - z), 0))


_ZEROS, _ONES = (0.0,) * N, (1.0,) * N

# Each has one minimiser, with a Hessian there that float32 can resolve.
REGULAR = {
    "ellipse": Problem(lambda z: (z[0] - 1) ** 2 + 10 * (z[1] - 2) ** 2, (0, 0), (1, 2)),
    "shallow": Problem(
        lambda z: 5e-5 * ((z[0] - 50) ** 2 + 4 * (z[1] + 20) ** 2), (0, 0), (50, -20)
    ),
    "ladder": Problem(
        lambda z: jnp.sum(_like(z, np.arange(1, N + 1)) * (z - 0.1) ** 2), _ONES, (0.1,) * N
    ),
    "bowl": Problem(lambda z: _bowl(z - _like(z, _TRUTH), 1e3), _ZEROS, _TRUTH),
    "bowl at zero": Problem(lambda z: _bowl(z, 1e2), _ONES, _ZEROS),
    "rosenbrock": Problem(_rosenbrock, (-1.2, 1), (1, 1)),
    "long rosenbrock": Problem(_rosenbrock, _ZEROS, _ONES),
    "cancelling": Problem(_cancelling, (0.1,) * N, _ZEROS),
    "regression": Problem(
        lambda z: _residuals(z, _TARGETS), _ZEROS, np.linalg.lstsq(_DESIGN, _TARGETS)[0]
    ),
    "correction": Problem(
        lambda z: _residuals(z + 10, _DESIGN @ (10 + 1e-3 * _TRUTH)), _ZEROS, 1e-3 * _TRUTH
    ),
    "logistic": Problem(_logistic, _ZEROS, _TRUTH),
    "pseudo-huber": Problem(
        lambda z: jnp.sum(jnp.hypot(1, z - _like(z, _TRUTH))), (-5,) * N, _TRUTH
    ),
    "barrier": Problem(lambda z: jnp.sum(100 * z - jnp.log(z)), (0.5,), (0.01,)),
    "wall": Problem(lambda z: jnp.sum(jnp.exp(20 * z) - z), (3, 3), (-np.log(20) / 20,) * 2),
    "nan gradient": Problem(_nan_gradient_beyond, (-3,), (1,)),
}
DEGENERATE = {
    "quartic": Problem(lambda z: jnp.sum((z - _like(z, _TRUTH)) ** 4), _ZEROS, _TRUTH),
    "sextic": Problem(lambda z: jnp.sum((z - 2) ** 6), (0.3,), (2,)),
    "powell singular": Problem(_powell_singular, (3, -1, 0, 1), (0, 0, 0, 0)),
    "trough": Problem(lambda z: (z[0] + 3 * z[1] - 1) ** 2, (0, 0), (0.1, 0.3)),
}
BADLY_SCALED = {
    "brown": Problem(
        lambda z: (z[0] - 1e6) ** 2 + (z[1] - 2e-6) ** 2 + (z[0] * z[1] - 2) ** 2,
        (1, 1),
        (1e6, 2e-6),
    ),
    "stiff": Problem(
        lambda z: jnp.sum(_like(z, np.geomspace(1, 1e14, N)) * (z**3 + z - _like(z, _CUBICS)) ** 2),
        (2,) * N,
        _TRUTH,
    ),
}
# None has a stationary point, or a gradient that leads to one.
HOPELESS = {
    "kink": Problem(lambda z: jnp.maximum(2 * (z[0] - 0.7), 0.7 - z[0]), (5,), (0.7,)),
    "ridge": Problem(
        lambda z: 10 * jnp.abs(z[1] - z[0] ** 2) + jnp.abs(1 - z[0]), (-1.2, 1), (1, 1)
    ),
    "ramp": Problem(lambda z: -z[0] + z[1] ** 2, (0, 0)),
    "saddle": Problem(lambda z: z[0] ** 2 - z[1] ** 2, (1, 0.5)),
    "logarithm": Problem(lambda z: -jnp.log(z[0]) + (z[1] - 1) ** 2, (1, 0)),
    "edge": Problem(lambda z: jnp.sum(z + jnp.sqrt(z - 1) ** 3), (2, 3)),
    "wrong sign": Problem(with_gradient(lambda z: jnp.sum((z - 1) ** 2), jnp.negative), (3, -2)),
    "nan": Problem(lambda z: jnp.sum((z - _like(z, [1, np.nan])) ** 2), (3, 4)),
    "infinite": Problem(lambda z: jnp.sum(z**2) + jnp.inf, (3, 4)),
}
PROBLEMS = REGULAR | DEGENERATE | BADLY_SCALED | HOPELESS
SOLVED = {name for name, problem in PROBLEMS.items() if problem.solution is not None}


class Case(NamedTuple):
    """`scale * problem((x − origin) / unit) + shift`, but `poison` where `normal·x > fence`."""

    problem: np.ndarray
    scale: np.ndarray
    shift: np.ndarray
    origin: np.ndarray
    unit: np.ndarray
    normal: np.ndarray
    fence: np.ndarray
    poison: np.ndarray


def padded(numbers):
    return np.pad(np.asarray(numbers, float), (0, N - len(numbers)))


def pose(name, dtype, *, start=None, scale=1, shift=0, origin=0, unit=1, region=None):
    """The starting point and the `Case` for a problem in other units."""
    start = PROBLEMS[name].start if start is None else start
    used = padded(np.ones(len(start)))
    origin, unit = origin * used, unit * np.ones(N)
    numbers = (scale, shift, origin, unit, *(region or (np.zeros(N), np.inf, np.nan)))
    index = np.int32(list(PROBLEMS).index(name))
    x0 = np.asarray(origin + unit * padded(start), dtype)
    return x0, Case(index, *(np.asarray(number, dtype) for number in numbers))


def objective(x, case):
    """The value, with the point itself as the auxiliary output."""
    branches = [lambda z, p=p: p.fun(z[: len(p.start)]) for p in PROBLEMS.values()]
    value = case.scale * lax.switch(case.problem, branches, (x - case.origin) / case.unit)
    outside = jnp.sum(case.normal * x) > case.fence
    return value + case.shift + jnp.where(outside, case.poison, 0), x


def error(x, case):
    """The distance from the solution in the problem's own units, relative where that is over 1."""
    solution = np.asarray(list(PROBLEMS.values())[case.problem].solution, float)
    z = ((np.asarray(x, float) - case.origin) / case.unit)[: len(solution)]
    return np.max(np.abs(z - solution) / np.maximum(np.abs(solution), 1))


def any_method(index):
    """A rule that is the built-in method with this place in `methods.NAMES`."""
    rules = [jaxcg.methods.get(name).coefficients for name in jaxcg.methods.NAMES]
    return lambda p: lax.switch(index, [functools.partial(rule, p) for rule in rules])


def with_every_method(fun, x0, **options):
    """The result of each named method, stacked, from one compiled program."""

    def solve(index):
        return jaxcg.minimize(fun, x0, method=any_method(index), **options)

    return lax.map(solve, jnp.arange(len(jaxcg.methods.NAMES), dtype=jnp.int32))


@functools.partial(jax.jit, static_argnames="search")
def _solve(x0, case, method, search, gtol, max_iter, max_evals):
    return jaxcg.minimize(
        objective,
        x0,
        args=(case,),
        method="auto" if method is None else any_method(method),
        line_search=search,
        gtol=gtol,
        max_iter=max_iter,
        max_evals=max_evals,
        has_aux=True,
    )


def solve(x0, case, method="auto", search=None, gtol=None, max_iter=20_000, max_evals=10**6):
    """`minimize`, in NumPy arrays. One program serves all named methods, and all limits."""
    index = None if method == "auto" else np.int32(jaxcg.methods.NAMES.index(method))
    gtol = None if gtol is None else np.asarray(gtol, x0.dtype)
    limits = np.int32(max_iter), np.int32(max_evals)
    return jax.device_get(_solve(x0, case, index, search, gtol, *limits))


class Setting(NamedTuple):
    """A precision, and either `"auto"` or every named method with one line search."""

    dtype: str
    search: str | None

    def __str__(self):
        return f"{self.dtype}-{self.search or 'auto'}"

    @property
    def eps(self):
        return float(np.finfo(self.dtype).eps)

    @property
    def methods(self):
        return jaxcg.methods.NAMES if self.search else ("auto",)

    def outcomes(self, name, **units):
        """For each method: its name, its result, and that result's error."""
        x0, case = pose(name, self.dtype, **units)
        for method in self.methods:
            result = solve(x0, case, method, self.search)
            yield method, result, error(result.x, case) if name in SOLVED else None


AUTO = [Setting(dtype, None) for dtype in ("float32", "float64")]
# The tests of these settings bound the cost too, which needs steps near the line's minimum.
SEARCHES = ("wolfe", "strong-wolfe", "hager-zhang")
SETTINGS = AUTO + [Setting(s.dtype, search) for s in AUTO for search in SEARCHES]
