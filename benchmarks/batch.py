"""Batches: throughput against the alternatives, the waste of lanes, and growth with the batch.

    python -m benchmarks.batch

The first two parts are small fits in float32 with no options, from good starts and from poor ones.
In the others everything is in float64, and every solver stops at `max|g| <= 1e-6`. Run it on an
idle machine.
"""

import argparse
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import _small_batches, _solvers
from benchmarks._markdown import table
from benchmarks._store import publish
from benchmarks._timing import in_turns, timed, warm_seconds
from examples import curve_fits

GTOL = 1e-6
MAX_EVALS = 2000
SCIPY_FITS = 100  # SciPy takes the first of them; its rate does not depend on their number.
ROUNDS, BUDGET = 15, 4.0  # The solvers take turns, until one of these counts or seconds is spent.
TIMES = curve_fits.TIMES
SLOW_SHARE, SLOW_FACTOR = 0.01, 50


def seconds(run: Callable[[], Any], budget: float = 1.0) -> tuple[Any, float]:
    """The result, and the least time once compiled."""
    result, _ = timed(run)
    return result, warm_seconds(run, timed(run)[1], budget)


def two_decays(parameters: jax.Array, times: jax.Array, measured: jax.Array) -> jax.Array:
    a, slow, b, fast = parameters
    return jnp.mean((a * jnp.exp(-slow * times) + b * jnp.exp(-fast * times) - measured) ** 2)


def decay_measurements(count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    a, slow, b, fast = rng.uniform([0.5, 0.2, 0.5, 2], [2, 0.8, 2, 5], (count, 4)).T[:, :, None]
    clean = a * np.exp(-slow * TIMES) + b * np.exp(-fast * TIMES)
    return clean + curve_fits.NOISE * rng.standard_normal(clean.shape)


# The misfit, the start and the measurements. The first family is well conditioned, and its fits
# take much the same number of iterations; the second is neither.
FAMILIES = {
    "damped oscillations": (
        curve_fits.misfit,
        curve_fits.START,
        lambda count: curve_fits.measurements(count)[1],
    ),
    "sums of two decays": (two_decays, np.array([1.0, 0.5, 1.0, 3.0]), decay_measurements),
}


def fit_all(misfit: Callable, start: np.ndarray, measured: jax.Array, **keywords: Any) -> Any:
    return jaxcg.minimize_batch(
        misfit,
        start,
        (TIMES, measured),
        in_axes=(None, None, 0),
        gtol=GTOL,
        max_evals=MAX_EVALS,
        **keywords,
    )


def _fitters(misfit: Callable, start: np.ndarray) -> dict[str, Callable[[jax.Array], Any]]:
    """Functions from measurements to fitted parameters."""
    value_and_grad = jax.jit(jax.value_and_grad(misfit))

    def lbfgs(sample: jax.Array) -> jax.Array:
        fun = functools.partial(misfit, times=TIMES, measured=sample)
        return _solvers.optax_lbfgs(fun, jnp.asarray(start), GTOL, MAX_EVALS).x

    def scipy(sample: jax.Array) -> np.ndarray:
        joint = functools.partial(value_and_grad, times=jnp.asarray(TIMES), measured=sample)
        counter = _solvers.Counter(lambda x: joint(x)[0], joint, lambda: False)
        return _solvers.scipy_lbfgsb(counter, start, GTOL)

    return {
        "minimize_batch": lambda measured: fit_all(misfit, start, measured).x,
        "minimize_batch under jit": jax.jit(lambda y: fit_all(misfit, start, y).x),
        "the same, one at a time": jax.jit(lambda y: fit_all(misfit, start, y, schedule="loop").x),
        "lax.map over optax.lbfgs": jax.jit(functools.partial(jax.lax.map, lbfgs)),
        "vmap over optax.lbfgs": jax.jit(jax.vmap(lbfgs)),
        "SciPy L-BFGS-B in a loop": lambda y: np.stack([scipy(row) for row in y[:SCIPY_FITS]]),
    }


def throughput(scale: float) -> str:
    count, rows = int(4096 * scale), []
    for family, (misfit, start, measure) in FAMILIES.items():
        measured, rates = jnp.asarray(measure(count)), {}
        gradients = jax.jit(jax.vmap(jax.grad(misfit), (0, None, 0)))
        runs = {n: functools.partial(fit, measured) for n, fit in _fitters(misfit, start).items()}
        for run in runs.values():
            timed(run)  # It compiles, which should not come out of the budget.
        for name, (fitted, _, elapsed) in in_turns(runs, ROUNDS, BUDGET).items():
            norms = np.abs(gradients(fitted, TIMES, measured[: len(fitted)])).max(axis=1)
            rates[name] = len(fitted) / elapsed
            solved = f"{np.sum(norms <= GTOL)} of {len(fitted)}"
            rows.append([family, name, solved, rates[name], rates["minimize_batch"] / rates[name]])
    header = ["fits", "solver", "solved", "fits per second", "minimize_batch is faster by"]
    return f"## {count:,} curve fits of 4 parameters to 32 points\n\n" + table(header, rows)


def uneven_batch(size: int, lanes: int) -> tuple[Any, int]:
    """Solve quadratics of which 1% take 50 times the iterations, and count all evaluations."""
    widths = []

    def count(conditions: np.ndarray) -> np.ndarray:
        widths.append(conditions.size)
        return conditions

    def quadratic(x: jax.Array, condition: jax.Array) -> jax.Array:
        # It reads x, or the compiler could move it out of the loop.
        condition += 0 * jax.lax.stop_gradient(x[0])
        condition = jax.pure_callback(count, condition, condition, vmap_method="expand_dims")
        return jnp.sum(condition ** np.linspace(0, 1, x.size) * (x - 1) ** 2)

    def solve(conditions: np.ndarray) -> Any:
        widths.clear()
        keywords = {"in_axes": (None, 0), "lanes": lanes, "method": "dai-kou", "gtol": GTOL}
        # Each thread has lanes of its own, so the count depends on the number of threads.
        result = jaxcg.minimize_batch(quadratic, np.zeros(100), conditions, threads=2, **keywords)
        return jax.device_get(result)

    # Find the least condition number that takes so much longer than the easy one.
    easy, ladder = 1.1, np.geomspace(100, 1e4, 24)
    iterations = solve(np.append(ladder, np.full(size - len(ladder), easy))).nit
    hard = ladder[iterations[: len(ladder)] >= SLOW_FACTOR * iterations[-1]][0]
    slow = np.random.default_rng(0).permutation(size) < SLOW_SHARE * size
    return solve(np.where(slow, hard, easy)), sum(widths)


def waste(scale: float) -> str:
    size, rows = max(int(10_000 * scale), 100), []
    for lanes in (32, 128):
        result, made = uneven_batch(size, lanes)
        useful, slowest = int(result.nfev.sum()), int(result.nfev.max())
        factor = result.nit.max() / np.median(result.nit)
        rows.append([lanes, factor, made / useful, size * slowest / useful])
    header = ["lanes", "slow over usual iterations", "evaluations over useful", "with no refilling"]
    return f"## {size:,} problems on lanes, 1% of them slow\n\n" + table(header, rows)


def growth(scale: float) -> str:
    rows = []
    for count in (int(100_000 * scale), int(1_000_000 * scale)):
        measured = jnp.asarray(curve_fits.measurements(count)[1])
        run = functools.partial(fit_all, curve_fits.misfit, curve_fits.START, measured)
        timed(run)
        processor = time.process_time()
        result, elapsed = timed(run)
        busy = (time.process_time() - processor) / elapsed
        rows.append(
            [f"{count:,}", f"{result.success.sum():,}", elapsed, 1e6 * elapsed / count, busy]
        )
    header = ["fits", "solved", "seconds", "µs per fit", "cores busy"]
    return "## Growth with the batch, on damped oscillations\n\n" + table(header, rows)


def logistic(weights: jax.Array, features: jax.Array, labels: jax.Array) -> jax.Array:
    return jnp.mean(jnp.logaddexp(0, -labels * (features @ weights))) + 0.01 * weights @ weights


def sharing(scale: float) -> str:
    rng, count, rows = np.random.default_rng(0), max(int(64 * scale), 2), []
    for shape in ((1000, 250), (2000, 1000)):
        features = jnp.asarray(rng.standard_normal(shape))
        labels = jnp.asarray(rng.choice([-1.0, 1.0], (count, shape[0])))
        solve = functools.partial(
            jaxcg.minimize_batch,
            *(logistic, np.zeros(shape[1]), (features, labels)),
            in_axes=(None, None, 0),
            gtol=GTOL,
        )
        times = [seconds(functools.partial(solve, schedule=s))[1] for s in ("loop", "lanes")]
        rows.append([features.nbytes / 1e6, *times])
    header = ["shared matrix (MB)", "loop (s)", "lanes (s)"]
    return f"## {count} logistic regressions that share their features\n\n" + table(header, rows)


PARTS = {
    "fits": _small_batches.report,
    "poor-starts": functools.partial(_small_batches.report, is_poor=True),
    "throughput": throughput,
    "waste": waste,
    "growth": growth,
    "sharing": sharing,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.batch",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every batch's size")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    for part in options.parts:
        publish("batch", part, PARTS[part](options.scale))


if __name__ == "__main__":
    main()
