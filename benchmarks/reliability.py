"""Over 100,000 small fits with no options: how often the status is wrong, in either direction.

    python -m benchmarks.reliability

A success is false if the problem has no minimiser, or if a polish in float64 lowers the value by
clearly more than the precision explains. A local minimum is a true success; a saddle is not, and
nor is a plateau above the best fit. A failure is false if it ends at a minimum.
The families are in `_small_fits`, and the polish is in `_judge`.

With `--extra 70`, each fit gets so many more variables, in a bowl of their own whose least value is
zero. That tries the finish for many variables, which only samples the Hessian.

To look into a fit that `--show` has printed:

    fun, x0, args = benchmarks.reliability.instance("decay", 17, "float32")
"""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from benchmarks._judge import Verdict, judge
from benchmarks._markdown import table
from benchmarks._small_fits import FAMILIES, Fit, generate, kind_of_start
from benchmarks._store import publish

FITS = 2700  # Of each family in each precision, at a scale of 1.
PRECISIONS = ("float32", "float64")
HEADER = (
    "family",
    "precision",
    "fits",
    "successes",
    "false successes",
    "of those, on a plateau",
    "false failures",
    "other failures",
    "mean gradients",
)


class Outcome(NamedTuple):
    fit: Fit
    x: np.ndarray
    status: jaxcg.Status
    nit: int
    njev: int
    verdict: Verdict | None  # A problem without a minimiser needs none.

    @property
    def is_success(self) -> bool:
        return self.status == jaxcg.Status.CONVERGED

    @property
    def is_false_success(self) -> bool:
        return self.is_success and (self.verdict is None or self.verdict.can_be_lowered)

    @property
    def is_false_failure(self) -> bool:
        return not self.is_success and self.verdict is not None and self.verdict.is_minimum

    @property
    def is_on_plateau(self) -> bool:
        return self.verdict is not None and self.verdict.is_on_plateau


def instance(
    name: str, index: int, precision: str, seed: int = 0
) -> tuple[Callable[..., Any], np.ndarray, tuple[np.ndarray, ...]]:
    """`fun`, `x0` and `args` of one fit. Solved alone, it may round otherwise than in its batch."""
    fit = generate(name, index, precision, seed)
    return FAMILIES[name].fun, fit.x0, fit.args


def with_bowl(fun: Callable[..., Any], extra: int) -> Callable[..., Any]:
    """The sum of `fun` and a quadratic in so many more variables, which come last."""

    def total(x: jax.Array, *args: jax.Array) -> jax.Array:
        curvatures = jnp.linspace(1, 2, extra, dtype=x.dtype)
        return fun(x[:-extra], *args) + jnp.sum(curvatures * (x[-extra:] - 1) ** 2)

    return total if extra else fun


def run(
    name: str, precision: str, count: int, seed: int = 0, method: str = "auto", extra: int = 0
) -> list[Outcome]:
    """Solve the first fits of a family as one batch, and judge each."""
    family = FAMILIES[name]
    fits = [generate(name, index, precision, seed) for index in range(count)]
    x0, args, _ = jax.tree.map(lambda *rows: np.stack(rows), *fits)
    fun, starts = with_bowl(family.fun, extra), np.pad(x0, [(0, 0), (0, extra)])
    with jax.enable_x64(precision == "float64"):
        result = jax.device_get(jaxcg.minimize_batch(fun, starts, args, method=method))

    def outcome(fit: Fit, x: np.ndarray, status: int, nit: int, njev: int) -> Outcome:
        verdict = None
        if family.has_minimiser:
            verdict = judge(family.fun, x, fit.args, fit.truth, family.symmetries)
        return Outcome(fit, x, jaxcg.Status(int(status)), int(nit), int(njev), verdict)

    ends = result.x[:, : x0.shape[1]]
    return list(map(outcome, fits, ends, result.status, result.nit, result.njev))


def counts(outcomes: Sequence[Outcome]) -> list[Any]:
    """The entries of a row of the table, from "fits" on."""
    successes = sum(outcome.is_success for outcome in outcomes)
    false_successes = [outcome for outcome in outcomes if outcome.is_false_success]
    false_failures = sum(outcome.is_false_failure for outcome in outcomes)
    return [
        len(outcomes),
        successes,
        len(false_successes),
        sum(outcome.is_on_plateau for outcome in false_successes),
        false_failures,
        len(outcomes) - successes - false_failures,
        float(np.mean([outcome.njev for outcome in outcomes])),
    ]


def _show(title: str, outcomes: Sequence[Outcome], most: int) -> None:
    wrong = {
        "false success": [i for i, outcome in enumerate(outcomes) if outcome.is_false_success],
        "false failure": [i for i, outcome in enumerate(outcomes) if outcome.is_false_failure],
    }
    for fault, indices in wrong.items():
        for index in indices[:most]:
            fit, x, status, nit, _, verdict = outcomes[index]
            print(f"{fault}: {title}, index {index}, {kind_of_start(index)} start", end=", ")
            print(f"{status.name}, nit {nit}" + ", on a plateau" * outcomes[index].is_on_plateau)
            print(f"  x0       {_numbers(fit.x0)}")
            if verdict is None:
                print(f"  x        {_numbers(x)}, and there is no minimiser")
                continue
            print(f"  x        {_numbers(x)}, f = {verdict.value:.12g}")
            print(f"  polished {_numbers(verdict.polished_x)}, f = {verdict.polished_value:.12g}")


def _numbers(x: np.ndarray) -> str:
    return f"[{', '.join(f'{entry:.8g}' for entry in x)}]"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.reliability",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--scale", type=float, default=1.0, help=f"1 is {FITS} fits for each row of the table")
    add("--families", nargs="+", choices=list(FAMILIES), default=list(FAMILIES))
    add("--precisions", nargs="+", choices=PRECISIONS, default=PRECISIONS)
    add("--method", default="auto", help="any other begins with the iteration")
    add("--extra", type=int, default=0, metavar="N", help="add N variables to each fit")
    add("--seed", type=int, default=0)
    add("--show", type=int, default=0, metavar="N", help="print N wrong statuses of each kind")
    options = parser.parse_args(argv)

    count = max(1, round(FITS * options.scale))
    rows, totals = [], {precision: [] for precision in options.precisions}
    for name in options.families:
        for precision in options.precisions:
            began = time.perf_counter()
            outcomes = run(name, precision, count, options.seed, options.method, options.extra)
            totals[precision] += outcomes
            rows.append([name, precision, *counts(outcomes)])
            print(*rows[-1][:-1], f"{time.perf_counter() - began:.1f} s", file=sys.stderr)
            _show(f"{name}, {precision}", outcomes, options.show)
    rows += [["all", precision, *counts(outcomes)] for precision, outcomes in totals.items()]
    if len(totals) > 1:
        rows.append(["all", "both", *counts([one for part in totals.values() for one in part])])
    part = options.method + (f"-{options.extra}-extra" if options.extra else "")
    publish("reliability", part, table(HEADER, rows))


if __name__ == "__main__":
    main()
