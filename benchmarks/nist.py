"""NIST's nonlinear regressions (StRD), from both of their starts, with no options.

    python -m benchmarks.nist

A solve reaches the certified value if its sum of squares, in float64, is within a thousandth of it
for float32 and a millionth for float64. A success is false if it does not, and if the polish in
`_judge` finds that it is no local minimum either.

The models, the data and the first starts come from sif2jax, which has 21 of NIST's 27 problems. It
lacks Eckerle4, ENSO, Lanczos3 and Thurber, and its Lanczos1 and Lanczos2 have other least values.
"""

import argparse
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxcg
from benchmarks._judge import judge
from benchmarks._markdown import table
from benchmarks._store import publish

TOLERANCES = {"float32": 1e-3, "float64": 1e-6}


class Regression(NamedTuple):
    cutest_name: str
    certified_value: float  # The residual sum of squares.
    second_start: tuple[float, ...]  # The nearer of the two.


REGRESSIONS = {
    "Bennett5": Regression("BENNETT5LS", 5.2404744073e-4, (-1500, 45, 0.85)),
    "BoxBOD": Regression("BOXBODLS", 1168.0088766, (100, 0.75)),
    "Chwirut1": Regression("CHWIRUT1LS", 2384.4771393, (0.15, 0.008, 0.01)),
    "Chwirut2": Regression("CHWIRUT2LS", 513.04802941, (0.15, 0.008, 0.01)),
    "DanWood": Regression("DANIWOODLS", 4.3173084083e-3, (0.7, 4)),
    "Gauss1": Regression("GAUSS1LS", 1315.8222432, (94, 0.0105, 99, 63, 25, 71, 180, 20)),
    "Gauss2": Regression("GAUSS2LS", 1247.5282092, (98, 0.0105, 103, 105, 20, 73, 150, 20)),
    "Gauss3": Regression("GAUSS3LS", 1244.4846360, (96, 0.0096, 80, 110, 25, 74, 139, 25)),
    "Hahn1": Regression("HAHN1LS", 1.5324382854, (1, -0.1, 0.005, -1e-6, -0.005, 1e-4, -1e-7)),
    "Kirby2": Regression("KIRBY2LS", 3.9050739624, (1.5, -0.15, 0.0025, -0.0015, 2e-5)),
    "MGH09": Regression("MGH09LS", 3.0750560385e-4, (0.25, 0.39, 0.415, 0.39)),
    "MGH10": Regression("MGH10LS", 87.945855171, (0.02, 4000, 250)),
    "MGH17": Regression("MGH17LS", 5.4648946975e-5, (0.5, 1.5, -1, 0.01, 0.02)),
    "Misra1a": Regression("MISRA1ALS", 0.12455138894, (250, 5e-4)),
    "Misra1b": Regression("MISRA1BLS", 0.075464681533, (300, 2e-4)),
    "Misra1c": Regression("MISRA1CLS", 0.040966836971, (600, 2e-4)),
    "Misra1d": Regression("MISRA1DLS", 0.056419295283, (450, 3e-4)),
    "Nelson": Regression("NELSONLS", 3.7976833176, (2.5, 5e-9, -0.05)),
    "Rat42": Regression("RAT42LS", 8.0565229338, (75, 2.5, 0.07)),
    "Rat43": Regression("RAT43LS", 8786.4049080, (700, 5, 0.75, 1.3)),
    "Roszman1": Regression("ROSZMAN1LS", 4.9484847331e-4, (0.2, -5e-6, 1200, -150)),
}


class Solve(NamedTuple):
    problem: str
    precision: str
    start: int
    status: str
    excess: float  # Over the certified value, as a share of it.
    reached: bool
    false_success: bool
    gradients: int


def _load(regression: Regression, precision: str) -> Any:
    with jax.enable_x64(precision == "float64"):
        return jaxcg.bench.cutest([regression.cutest_name])[0]


def solves(name: str, precision: str) -> Iterator[Solve]:
    regression = REGRESSIONS[name]
    problem, exact = _load(regression, precision), _load(regression, "float64")
    nearer = np.array(regression.second_start, float)
    for start, x0 in enumerate([np.asarray(problem.x0), nearer.astype(precision)], 1):
        with jax.enable_x64(precision == "float64"):
            result = jax.device_get(jaxcg.minimize(problem.fun, x0))
        verdict = judge(exact.fun, result.x, (), nearer)
        excess = verdict.value / regression.certified_value - 1
        reached = excess <= TOLERANCES[precision]
        is_false = bool(result.success) and not reached and verdict.can_be_lowered
        status = jaxcg.Status(int(result.status)).name
        yield Solve(name, precision, start, status, excess, reached, is_false, int(result.njev))


def _totals(precision: str, everything: Sequence[Solve]) -> list[Any]:
    own = [solve for solve in everything if solve.precision == precision]
    gradients = [solve.gradients for solve in own]
    return [
        precision,
        len(own),
        sum(solve.reached for solve in own),
        sum(solve.false_success for solve in own),
        sum(solve.status != "CONVERGED" for solve in own),
        float(np.median(gradients)),
        sum(gradients),
    ]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.nist",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--names", nargs="+", choices=list(REGRESSIONS), default=list(REGRESSIONS))
    add("--precisions", nargs="+", choices=list(TOLERANCES), default=list(TOLERANCES))
    options = parser.parse_args(argv)

    cases = [(name, precision) for name in options.names for precision in options.precisions]
    everything = [solve for case in cases for solve in solves(*case)]
    each = table([field.replace("_", " ") for field in Solve._fields], everything)
    header = ["precision", "solves", "reached", "false successes", "failures"]
    header += ["median gradients", "all gradients"]
    totals = table(header, [_totals(precision, everything) for precision in options.precisions])
    publish("nist", "report", f"{each}\n\n{totals}")


if __name__ == "__main__":
    main()
