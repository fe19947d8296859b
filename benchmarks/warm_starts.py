"""Ten solves along a path of penalties: the evaluations with `curvature=`, and from `x` alone.

    python -m benchmarks.warm_starts

Each realistic model gets a ridge penalty towards its start, whose weight falls tenfold along the
path. At first the penalty at the unpenalised solution is a tenth of what that solve gains. All
solves stop at the model's `gtol`. The first one is the same either way, and is not counted.
"""

import argparse
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxcg
from benchmarks import _models
from benchmarks._markdown import table
from benchmarks._store import publish
from jaxcg.bench import Problem

SHARES = np.geomspace(0.1, 0.01, 10)


def evaluations(problem: Problem, gtol: float) -> tuple[int, int, int]:
    """With the curvature and without it, and how many of the twenty solves have failed."""

    def distance(x: Any) -> jax.Array:
        return jnp.sum((ravel_pytree(x)[0] - ravel_pytree(problem.x0)[0]) ** 2)

    def penalised(x: Any, weight: Any, args: Any) -> jax.Array:
        return problem.fun(x, *args) + weight * distance(x)

    def solve(x: Any, weight: Any, curvature: Any, max_iter: int = 20_000) -> jaxcg.Result:
        options: dict[str, Any] = {"gtol": gtol, "curvature": curvature, "max_iter": max_iter}
        return jaxcg.minimize(penalised, x, (float(weight), problem.args), **options)

    empty = solve(problem.x0, 0, True, max_iter=0).curvature
    free = solve(problem.x0, 0, empty, max_iter=500)
    weights = SHARES * (problem.fun(problem.x0, *problem.args) - free.fun) / distance(free.x)
    warm, cold = ([first] for first in [solve(free.x, weights[0], empty)] * 2)
    for weight in weights[1:]:
        warm.append(solve(warm[-1].x, weight, warm[-1].curvature))
        cold.append(solve(cold[-1].x, weight, empty))
    counts = [sum(int(result.nfev) for result in path[1:]) for path in (warm, cold)]
    return counts[0], counts[1], sum(not result.success for result in warm + cold)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.warm_starts",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--seed", type=int, default=0, help="of the models' data (default: 0)")
    seed = parser.parse_args(argv).seed
    jax.config.update("jax_enable_x64", True)

    rows: list[list[Any]] = []
    for model, (gtol, _) in _models.MODELS.items():
        problem = _models.instance(model, np.float64, seed)
        warm, cold, failures = evaluations(problem, gtol)
        rows.append([problem.name, warm, cold, failures, round(warm / cold, 2)])
        print(*rows[-1], flush=True)
    rows.append(["mean", "", "", "", round(np.exp(np.mean(np.log([r[-1] for r in rows]))), 2)])
    header = ["model", "with curvature", "from x alone", "failures", "ratio"]
    publish("warm-starts", "report", table(header, rows))


if __name__ == "__main__":
    main()
