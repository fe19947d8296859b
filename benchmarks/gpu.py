"""Batches and one large solve on a GPU, against `vmap` of optax and of optimistix.

    make benchmark-gpu

Everything is in float32, with matrix products at full precision. Every solver gets the same
residuals, and stops when the gradient's largest entry is at most the workload's tolerance, or after
about 500 evaluations. The batches are also solved with no options, by each paper's method, and with
error bars. The answers are then checked in float64. Without a GPU the workloads are
small, and their times say nothing about one.
"""

import argparse
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks import _h100, _solvers
from benchmarks._markdown import table
from benchmarks._small_batches import PAPERS
from benchmarks._timing import platform_line, timed, warm_seconds

MAX_EVALS = 500
BUDGET = 3.0  # Seconds for which a run is repeated.
CPU_SCALE = 0.005
MARGIN = 1.5  # By which rounding in float32 may have hidden the true size of a gradient.
CHECKED = 2000  # The most answers of a batch to check, evenly spread over it.

TIMES = np.linspace(0, 4, 40, dtype=np.float32)
DECAY_START = np.float32([1, 0.5, 1, 3])
DECAYS = 200_000
ROWS, COLUMNS = np.indices((5, 5), np.float32).reshape(2, -1)


class Workload(NamedTuple):
    """Problems with one start. Each has a row of every array in `data`."""

    name: str
    fun: Callable[..., jax.Array]
    residuals: Callable[..., jax.Array] | None  # If `fun` is the mean of their squares.
    start: np.ndarray
    data: tuple[np.ndarray, ...]
    gtol: float
    model: Callable[[jax.Array], jax.Array] | None = None  # If the data are its measurements.


def _mean_square(residuals: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    return lambda *inputs: jnp.mean(residuals(*inputs) ** 2)


def _least_squares(
    name: str, model: Callable[..., Any], start: np.ndarray, truth: np.ndarray, noise: float
) -> Workload:
    def residuals(parameters: jax.Array, measured: jax.Array) -> jax.Array:
        return model(parameters) - measured

    clean = np.asarray(jax.vmap(model)(np.float32(truth)))
    measured = np.float32(clean + noise * np.random.default_rng(1).standard_normal(clean.shape))
    return Workload(name, _mean_square(residuals), residuals, start, (measured,), 1e-4, model)


def spot(parameters: jax.Array) -> jax.Array:
    height, row, column, width, offset = parameters
    squares = (ROWS.astype(row.dtype) - row) ** 2 + (COLUMNS.astype(row.dtype) - column) ** 2
    return height * jnp.exp(-squares / (2 * width**2)) + offset


def two_decays(parameters: jax.Array) -> jax.Array:
    a, slow, b, fast = parameters
    times = TIMES.astype(a.dtype)
    return a * jnp.exp(-slow * times) + b * jnp.exp(-fast * times)


def spots(scale: float) -> Workload:
    shape = (max(int(1_000_000 * scale), 2), 5)
    truth = np.random.default_rng(0).uniform(
        [0.7, 1.5, 1.5, 0.8, 0], [1.3, 2.5, 2.5, 1.2, 0.2], shape
    )
    return _least_squares("5×5 Gaussian spots", spot, np.float32([1, 2, 2, 1, 0.1]), truth, 0.02)


def decays(scale: float) -> Workload:
    shape = (max(int(DECAYS * scale), 2), 4)
    truth = np.random.default_rng(0).uniform([0.5, 0.2, 0.5, 2], [2, 0.8, 2, 5], shape)
    return _least_squares("sums of two decays", two_decays, DECAY_START, truth, 0.02)


def logistic(scale: float) -> Workload:
    def loss(weights: jax.Array, features: jax.Array, labels: jax.Array) -> jax.Array:
        return jnp.mean(jnp.logaddexp(0, -labels * (features @ weights))) + 1e-3 * weights @ weights

    rng, count = np.random.default_rng(0), max(int(2000 * scale), 2)
    features = rng.standard_normal((count, 1000, 100), np.float32)
    scores = 0.2 * features.sum(axis=-1) + rng.logistic(size=features.shape[:2])
    data = features, np.float32(np.sign(scores))
    return Workload("logistic, 1000×100", loss, None, np.zeros(100, np.float32), data, 1e-4)


def denoising(scale: float) -> Workload:
    def loss(image: jax.Array, noisy: jax.Array) -> jax.Array:
        down, across = (image - jnp.roll(image, 1, axis) for axis in (0, 1))
        return jnp.sum((image - noisy) ** 2 / 2 + 0.1 * jnp.sqrt(down**2 + across**2 + 1e-3))

    side = max(int(2048 * scale**0.5), 8)
    squares = np.add.outer(*[np.arange(side) * 8 // side] * 2) % 2
    noisy = np.float32(squares + 0.1 * np.random.default_rng(0).standard_normal(squares.shape))
    return Workload(f"denoising, {side}×{side}", loss, None, 0 * noisy, (noisy[None],), 1e-2)


WORKLOADS = {"spots": spots, "decays": decays, "logistic": logistic, "denoising": denoising}


def with_jaxcg(work: Workload, *data: jax.Array, **options: Any) -> jax.Array:
    if len(data[0]) == 1:
        return jaxcg.minimize(work.fun, work.start, tuple(a[0] for a in data), **options).x[None]
    return jaxcg.minimize_batch(work.fun, work.start, data, in_axes=(None, 0), **options).x


def with_optax(work: Workload, *rows: jax.Array) -> jax.Array:
    start = jnp.asarray(work.start)
    return _solvers.optax_lbfgs(lambda x: work.fun(x, *rows), start, work.gtol, MAX_EVALS).x


def with_optimistix(work: Workload, *rows: jax.Array) -> jax.Array:
    """Levenberg-Marquardt, stepped until the gradient that it has already computed is small."""
    import equinox
    import optimistix

    solver, start = optimistix.LevenbergMarquardt(rtol=0.0, atol=0.0), jnp.asarray(work.start)
    residuals = equinox.filter_closure_convert(
        lambda x, _: (work.residuals(x, *rows), None), start, None
    )
    form = jax.eval_shape(residuals, start, None)[0]
    fixed = {"fn": residuals, "args": None, "options": {}, "tags": frozenset()}
    first = solver.init(y=start, f_struct=form, aux_struct=None, **fixed)
    first, rest = equinox.partition(first, equinox.is_array)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, state, _, count = carry
        x, state, _ = solver.step(y=x, state=equinox.combine(state, rest), **fixed)
        norm = jnp.max(jnp.abs(state.f_info.compute_grad())) * 2 / form.size
        return x, equinox.filter(state, equinox.is_array), norm, count + 1

    def going(carry: tuple[Any, ...]) -> jax.Array:
        return (carry[2] > work.gtol) & (carry[3] < MAX_EVALS)

    return jax.lax.while_loop(going, step, (start, first, jnp.float32(jnp.inf), 0))[0]


def solvers(work: Workload) -> dict[str, Callable[..., jax.Array]]:
    """Functions from the data to the answers."""

    def mapped(solve: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
        one = functools.partial(solve, work)
        if len(work.data[0]) == 1:
            return jax.jit(lambda *data: one(*(array[0] for array in data))[None])
        return jax.jit(jax.vmap(one))

    plain = functools.partial(with_jaxcg, work)
    ours = functools.partial(plain, gtol=work.gtol, max_evals=MAX_EVALS)
    found = {"jaxcg under jit": jax.jit(ours), "jaxcg": ours, "jaxcg, no options": plain}
    if (model := work.model) is not None:
        found |= {name: functools.partial(plain, method=name) for name in PAPERS}
        found["jaxcg.fit"] = lambda measured: jaxcg.fit(model, work.start, measured).x
    found["optax L-BFGS"] = mapped(with_optax)
    return found | ({"optimistix LM": mapped(with_optimistix)} if work.residuals else {})


def check(work: Workload, answers: jax.Array) -> tuple[float, float]:
    """The share of the answers that meet the tolerance, and their median value."""
    stride = -(-len(answers) // CHECKED)
    with jax.enable_x64(True):
        inputs = [np.asarray(a[::stride], np.float64) for a in (np.asarray(answers), *work.data)]
        values, gradients = jax.device_get(jax.vmap(jax.value_and_grad(work.fun))(*inputs))
    norms = np.abs(gradients).reshape(len(values), -1).max(axis=1)
    return float(np.mean(norms <= MARGIN * work.gtol)), float(np.median(values))


def times(work: Workload) -> list[list[Any]]:
    rows, data, count = [], jax.device_put(work.data), len(work.data[0])
    for name, solve in solvers(work).items():
        run = functools.partial(solve, *data)
        answers, first = timed(run)
        seconds = warm_seconds(run, timed(run)[1], BUDGET)
        solved, value = check(work, answers)
        figures = [first, seconds, count / seconds, seconds / (rows[0][6] if rows else seconds)]
        rows.append([work.name, f"{count:,}", name, f"{solved:.1%}", f"{value:.5g}", *figures])
    return rows


def _decay_misfit(parameters: jax.Array, measured: jax.Array) -> jax.Array:
    return jnp.mean((two_decays(parameters) - measured) ** 2)


def compile_decays(**options: Any) -> Any:
    def solve(measured: jax.Array) -> jaxcg.Result:
        keywords = {"in_axes": (None, 0), **options}
        return jaxcg.minimize_batch(_decay_misfit, DECAY_START, measured, **keywords)

    return _h100.compile_for_card(solve, jax.ShapeDtypeStruct((DECAYS, TIMES.size), np.float32))


def compile_one_decay() -> Any:
    return _h100.compile_for_card(lambda y: jaxcg.minimize(_decay_misfit, DECAY_START, y), TIMES)


def passes(program: _h100.Loop) -> list[_h100.Loop]:
    """The loops of a batch that hold no other."""
    return [loop for loop in program.nested() if not loop.loops]


def _mean_rounds(**options: Any) -> float:
    """Evaluations for each fit, from a sample on the CPU."""
    work = decays(CPU_SCALE)
    fits = jaxcg.minimize_batch(work.fun, work.start, work.data, in_axes=(None, 0), **options)
    return float(np.mean(fits.nfev))


def counts() -> str:
    if not _h100.is_available():
        return "The H100 programs were not compiled: JAX's CUDA plugin is missing."
    rows = []
    for name, options in (("gtol", {"gtol": 1e-4}), ("no options", {})):
        compiled = compile_decays(**options)
        loop, size = (
            passes(_h100.outline(compiled))[0],
            compiled.memory_analysis().temp_size_in_bytes,
        )
        kernels, rounds = loop.kernels / loop.rounds, _mean_rounds(**options)
        figures = [kernels, rounds, kernels * rounds, size / 1e6]
        rows.append([name, f"{loop.width:,}", *figures])
    header = ["options", "lanes", "kernels in a round", "mean evaluations", "their product", "MB"]
    iteration = passes(_h100.outline(compile_one_decay()))[0]
    return (
        f"## {DECAYS:,} sums of two decays, compiled for an H100 and not run\n\n"
        f"{table(header, rows)}\n\n"
        f"A trip of one `minimize` has {iteration.kernels} kernels, and waits "
        f"{1 + iteration.branches + len(iteration.nested())} time."
    )


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.gpu",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--parts", nargs="+", choices=[*WORKLOADS, "counts"])
    parser.add_argument("--scale", type=float, help="multiplies every size; 1 on a GPU")
    options = parser.parse_args(argv)
    device = jax.devices()[0]
    on_cpu = device.platform == "cpu"
    parts = options.parts or [*WORKLOADS, *["counts"] * on_cpu]
    scale = options.scale or (CPU_SCALE if on_cpu else 1.0)

    with jax.default_matmul_precision("highest"):
        rows = [row for part in parts if part != "counts" for row in times(WORKLOADS[part](scale))]
    if rows:
        header = ["workload", "problems", "solver", "solved", "median value", "first call (s)"]
        header += ["later calls (s)", "problems per second", "time over jaxcg's"]
        title = "## Times on a CPU, since JAX sees no GPU" if on_cpu else "## Times"
        print(f"{title}\n\n{device.device_kind}; {platform_line()}\n\n{table(header, rows)}\n")
    if "counts" in parts:
        print(counts())


if __name__ == "__main__":
    main()
