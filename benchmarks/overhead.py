"""What the solver spends around the objective: per evaluation, per call, and as problems grow.

    python -m benchmarks.overhead

Unless a part names others, the objective is the chained Rosenbrock function in float64. Run it on
an idle machine.
"""

import argparse
import functools
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

import jaxcg
from benchmarks._markdown import table
from benchmarks._solvers import MAX_GRADIENTS, optax_lbfgs
from benchmarks._store import publish
from benchmarks._timing import compile_cold, in_turns, memory_bytes, timed
from jaxcg import bench

PLAIN = "dai-kou"
ITERATIONS = 50
ROUNDS = 15
LEARNING_RATE = 1e-4  # Below 2 / (largest curvature), so that descent stays finite.


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def start(n: int) -> jax.Array:
    return jnp.resize(jnp.array([-1.2, 1.0]), n)


def descend(x0: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Bare gradient descent: a value, a gradient and one update in each turn of a compiled loop."""

    def step(x: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        value, grad = jax.value_and_grad(rosenbrock)(x)
        return x - LEARNING_RATE * grad, value

    # The values are returned, or XLA would not compute them.
    return jax.lax.scan(step, x0, length=ITERATIONS)


def solve(method: str, x0: jax.Array) -> Any:
    return jaxcg.minimize(rosenbrock, x0, method=method, gtol=1e-6, max_iter=ITERATIONS)


class Load(NamedTuple):
    """The least time of a fixed number of iterations, their counts, and their memory."""

    seconds: float
    nfev: int
    njev: int
    vectors: float


def loads(methods: Sequence[str], n: int, rounds: int) -> dict[str, Load]:
    """Time gradient descent and each method."""
    x0 = start(n)
    programs: dict[str, Callable] = {"gradient descent": descend}
    programs |= {method: functools.partial(solve, method) for method in methods}
    executables = {name: compile_cold(program, x0)[0] for name, program in programs.items()}
    runs = {name: functools.partial(executable, x0) for name, executable in executables.items()}
    found = {}
    for name, (result, _, seconds) in in_turns(runs, rounds).items():
        nfev, njev = (result.nfev, result.njev) if name in methods else (ITERATIONS, ITERATIONS)
        vectors = memory_bytes(executables[name]) / x0.nbytes
        found[name] = Load(seconds, int(nfev), int(njev), vectors)
    return found


def per_evaluation(n: int) -> str:
    found = loads([PLAIN, "auto"], n, ROUNDS)
    bare = found["gradient descent"]
    step = bare.seconds / bare.nfev
    header = ["solver", "nfev", "njev", "ms per evaluation", "ratio", "ms per gradient", "ratio"]
    rows = [
        [name, nfev, njev]
        + [
            figure
            for each in (seconds / nfev, seconds / njev)
            for figure in (1e3 * each, each / step)
        ]
        + [vectors, round(vectors - bare.vectors, 2)]
        for name, (seconds, nfev, njev, vectors) in found.items()
    ]
    return (
        f"## Time and memory per evaluation, n = {n:,}\n\n"
        "An evaluation is any call of the objective, with or without its gradient. Memory counts "
        "arguments, results and temporaries, in vectors of n numbers.\n\n"
        + table([*header, "vectors", "more than descent"], rows)
    )


def _trace_seconds(x0: jax.Array) -> float:
    """The median time to trace the gradient. A new function each time keeps JAX from reusing it."""

    def trace() -> None:
        jax.make_jaxpr(jax.grad(lambda x: rosenbrock(x)))(x0)

    return statistics.median(timed(trace)[1] for _ in range(101))


def per_call(_: int) -> str:
    x0 = start(2)
    rows = []
    for label, start_at in (("Rosenbrock, n = 2", x0), ("started at the answer", jnp.ones(2))):
        eager = functools.partial(jaxcg.minimize, rosenbrock, gtol=1e-6)
        times = []
        for call in (eager, jax.jit(eager)):
            run = functools.partial(call, start_at)
            timed(run)
            # The deadline matters only if every eager call compiles.
            samples, deadline = [], time.perf_counter() + 1
            while len(samples) < 3 or time.perf_counter() < deadline:
                samples.append(timed(run)[1])
            times.append(1e6 * statistics.median(samples))
        rows.append([label, *times, times[0] - times[1], 1e6 * _trace_seconds(start_at)])
    header = ["solve", "eager (µs)", "under jit (µs)", "difference (µs)", "gradient's trace (µs)"]
    return "## One warm call of `minimize` (median)\n\n" + table(header, rows)


def variables(n: int) -> str:
    methods = [PLAIN, "auto"]
    small, large = loads(methods, n, 3), loads(methods, 10 * n, 1)
    rows = []
    for name in small:
        times = [1e3 * load.seconds / load.nfev for load in (small[name], large[name])]
        sizes = [8e-6 * n * small[name].vectors, 8e-5 * n * large[name].vectors]
        rows.append([name, *times, times[1] / times[0], *sizes, sizes[1] / sizes[0]])
    header = ["solver", "ms per evaluation", "at 10 n", "growth", "MB", "at 10 n", "growth"]
    return (
        f"## From n = {n:,} to ten times as many variables\n\n"
        "Gradient descent shows how much of the growth is the processor's caches.\n\n"
        + table(header, rows)
    )


def leaves(_: int) -> str:
    def fun(tree: list[jax.Array]) -> jax.Array:
        return functools.reduce(jnp.add, map(rosenbrock, tree))

    programs: dict[str, Callable] = {"value and gradient alone": jax.value_and_grad(fun)}
    programs |= {m: functools.partial(jaxcg.minimize, fun, method=m) for m in (PLAIN, "auto")}
    rows = []
    for name, program in programs.items():
        compile_cold(program, [start(10)])
        few, many = (compile_cold(program, [start(10)] * count)[1] for count in (30, 300))
        rows.append([name, few, many, many / few])
    header = ["program", "30 leaves (s)", "300 leaves (s)", "growth"]
    return "## Compile time, with ten variables in each leaf\n\n" + table(header, rows)


def first_call(n: int) -> str:
    def flat(tree: list[jax.Array]) -> jax.Array:
        return rosenbrock(jnp.concatenate(tree))

    def optax_loop(x0: jax.Array) -> Any:
        return optax_lbfgs(rosenbrock, x0, 1e-6, MAX_GRADIENTS)

    rows = []
    for label, x0, fun in [
        ("n = 2", start(2), rosenbrock),
        (f"n = {n // 10:,}", start(n // 10), rosenbrock),
        ("100 leaves of 10", [start(10)] * 100, flat),
    ]:
        ours = functools.partial(jaxcg.minimize, fun)
        programs = [
            (optax_loop, ravel_pytree(x0)[0]),
            (functools.partial(ours, gtol=1e-6), x0),
            (ours, x0),
            (functools.partial(ours, gtol=1e-6, method=PLAIN), x0),
            (functools.partial(ours, gtol=1e-6, bounds=(-2, 0.9)), x0),
            (functools.partial(ours, bounds=(-2, 0.9)), x0),
        ]
        rounds = [[compile_cold(*program)[1] for program in programs] for _ in range(2)]
        peer, *others = map(min, zip(*rounds, strict=True))
        rows.append([label, peer, *(seconds / peer for seconds in others)])
    header = ["problem", "optax.lbfgs (s)", "auto with gtol", "no options", f"{PLAIN} with gtol"]
    header += ["auto with gtol and bounds", "with bounds alone"]
    return "## Time to trace and compile, relative to optax on one vector\n\n" + table(header, rows)


def default_rule(_: int) -> str:
    ratios, problems = [], bench.andrei(100)
    for problem in problems:
        default, loose = (jaxcg.minimize(problem.fun, problem.x0, gtol=t) for t in (None, 1e-6))
        if default.success and loose.success:
            ratios.append(int(default.nfev) / int(loose.nfev))
    row = [f"{len(ratios)} of {len(problems)}", statistics.geometric_mean(ratios), max(ratios)]
    return (
        "## Values with no options, relative to `gtol=1e-6`, on Andrei's functions at n = 100\n\n"
        + table(["both succeed on", "geometric mean", "most"], [row])
    )


def no_options(n: int) -> str:
    x0, rows = start(n), []
    for label, options in (
        (PLAIN, {"preconditioner": "none"}),
        ("with the learnt diagonal", {"preconditioner": "diagonal"}),
    ):
        ours = functools.partial(jaxcg.minimize, rosenbrock, method=PLAIN, max_iter=30, **options)
        programs = {"gtol": functools.partial(ours, gtol=1e-6), "none": ours}
        executables = {name: compile_cold(program, x0)[0] for name, program in programs.items()}
        runs = {name: functools.partial(run, x0) for name, run in executables.items()}
        loose, default = (timing.least for timing in in_turns(runs, ROUNDS // 2).values())
        vectors = [memory_bytes(run) / x0.nbytes for run in executables.values()]
        rows.append([label, 1e3 * loose, 1e3 * default, default / loose, *vectors])
    header = ["method", "ms with gtol", "with no options", "ratio", "vectors", "with no options"]
    return f"## 30 iterations at n = {n:,}, with and without a gtol\n\n" + table(header, rows)


PARTS = {
    "evaluation": per_evaluation,
    "call": per_call,
    "variables": variables,
    "leaves": leaves,
    "compile": first_call,
    "default-rule": default_rule,
    "no-options": no_options,
}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.overhead",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("-n", type=int, default=10**6, help="variables (default: a million)")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    for part in options.parts:
        publish("overhead", part, PARTS[part](options.n))


if __name__ == "__main__":
    main()
