"""Batches of small fits in float32 with no options, beside two Levenberg-Marquardt solvers."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks._markdown import table
from benchmarks._timing import in_turns, timed

FITS = 16_384
PAPERS = ("gdshs", "prp-wyl", "adaptive-hager-zhang", "hs-cd")
ROUNDS, BUDGET = 7, 3.0  # The solvers take turns, until one of these counts or seconds is spent.
STEPS = 10  # Of the loop that is written by hand.
SAME_VALUE = 1e-3  # A fit that ends this share above the lowest value of any has missed it.
POOR = 3.0  # A poor start is the good one times a factor of up to this, either way.

_TIMES = np.linspace(0, 4, 32, dtype=np.float32)
_ROW, _COLUMN = np.indices((5, 5), np.float32).reshape(2, 25)


class Family(NamedTuple):
    model: Callable[[Any, Any], Any]  # Of a NumPy and the parameters.
    low: list[float]
    high: list[float]
    start: list[float]
    noise: float


def _spot(xp: Any, p: Any) -> Any:
    return p[0] * xp.exp(-((_ROW - p[1]) ** 2 + (_COLUMN - p[2]) ** 2) / (2 * p[3] ** 2)) + p[4]


def _oscillation(xp: Any, p: Any) -> Any:
    return p[0] * xp.exp(-p[1] * _TIMES) * xp.cos(p[2] * _TIMES + p[3])


def _two_decays(xp: Any, p: Any) -> Any:
    return p[0] * xp.exp(-p[1] * _TIMES) + p[2] * xp.exp(-p[3] * _TIMES)


FAMILIES = {
    "Gaussian spots": Family(
        _spot, [300, 1.5, 1.5, 0.8, 5], [700, 2.5, 2.5, 1.3, 15], [500, 2, 2, 1, 10], 10
    ),
    "damped oscillations": Family(
        _oscillation, [0.5, 0.2, 2.5, -0.5], [2, 0.8, 3.5, 0.5], [1, 0.5, 3, 0], 0.02
    ),
    "sums of two decays": Family(
        _two_decays, [0.5, 0.2, 0.5, 2], [2, 0.8, 2, 5], [1, 0.5, 1, 3], 0.02
    ),
}


def draw(family: Family, count: int, is_poor: bool) -> tuple[jax.Array, jax.Array]:
    """The starts and the measurements."""
    random = np.random.default_rng(0)
    truth = random.uniform(family.low, family.high, (count, len(family.start)))
    clean = family.model(np, truth.T[:, :, None])
    measured = clean + family.noise * random.standard_normal(clean.shape)
    starts = family.start * POOR ** (is_poor * random.uniform(-1, 1, truth.shape))
    return jnp.asarray(starts, jnp.float32), jnp.asarray(measured, jnp.float32)


def solvers(family: Family) -> dict[str, Callable[[jax.Array, jax.Array], jax.Array]]:
    """Functions from the starts and the measurements to the parameters."""

    def residuals(p: jax.Array, measured: jax.Array) -> jax.Array:
        return family.model(jnp, p) - measured

    def misfit(p: jax.Array, measured: jax.Array) -> jax.Array:
        return jnp.sum(residuals(p, measured) ** 2)

    def ours(starts: jax.Array, measured: jax.Array, **options: Any) -> jax.Array:
        return jaxcg.minimize_batch(misfit, starts, measured, **options).x

    def by_hand(start: jax.Array, measured: jax.Array) -> jax.Array:
        def step(_: int, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            p, damping = carry
            r, jacobian = residuals(p, measured), jax.jacfwd(residuals)(p, measured)
            normal = jacobian.T @ jacobian
            new = p - jnp.linalg.solve(normal + damping * jnp.diag(jnp.diag(normal)), r @ jacobian)
            is_lower = misfit(new, measured) < r @ r
            return jnp.where(is_lower, new, p), damping * jnp.where(is_lower, 0.1, 10)

        return jax.lax.fori_loop(0, STEPS, step, (start, jnp.float32(1e-3)))[0]

    def theirs(start: jax.Array, measured: jax.Array) -> jax.Array:
        import optimistix

        solver = optimistix.LevenbergMarquardt(rtol=1e-4, atol=1e-4)
        return optimistix.least_squares(residuals, solver, start, measured, throw=False).value

    return {
        "minimize_batch": ours,
        "under jit": jax.jit(ours),
        **{name: functools.partial(ours, method=name) for name in PAPERS},
        "ten steps of Levenberg-Marquardt": jax.jit(jax.vmap(by_hand)),
        "optimistix": jax.jit(jax.vmap(theirs)),
    }


def _rows(name: str, count: int, is_poor: bool, chosen: Sequence[str]) -> list[list[Any]]:
    family = FAMILIES[name]
    starts, measured = draw(family, count, is_poor)
    runs = {
        solver: functools.partial(solve, starts, measured)
        for solver, solve in solvers(family).items()
        if not chosen or solver in chosen
    }
    first = {}
    for solver, run in runs.items():
        jax.clear_caches()
        first[solver] = timed(run)[1]
    for run in runs.values():  # Again, since their programs have been cleared.
        timed(run)
    timings = in_turns(runs, ROUNDS, BUDGET)

    def values(x: Any) -> np.ndarray:
        predicted = family.model(np, np.asarray(x, float).T[:, :, None])
        return np.nan_to_num(np.sum((predicted - np.asarray(measured)) ** 2, axis=1), nan=np.inf)

    ends = {solver: values(timing.result) for solver, timing in timings.items()}
    lowest = np.min(list(ends.values()), axis=0)
    missed = {solver: int(np.sum(end > (1 + SAME_VALUE) * lowest)) for solver, end in ends.items()}
    return [[name, s, round(count / timings[s].least), first[s], missed[s]] for s in runs]


def report(scale: float, is_poor: bool = False, chosen: Sequence[str] = ()) -> str:
    """The table for good or for poor starts, with all solvers unless some are `chosen`."""
    count = max(int(FITS * scale), 1)
    jax.config.update("jax_enable_compilation_cache", False)
    with jax.enable_x64(False), np.errstate(all="ignore"):
        rows = [row for name in FAMILIES for row in _rows(name, count, is_poor, chosen)]
    header = ["fits", "solver", "fits per second", "first call (s)", "above the best value"]
    title = (
        f"## {count:,} fits in float32 with no options, from {'poor' if is_poor else 'good'} starts"
    )
    return f"{title}\n\n{table(header, rows)}"
