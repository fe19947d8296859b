"""How much lower a float64 solver gets from the point at which a float32 solver ended."""

import time

import jax
import numpy as np

from benchmarks._solvers import SOLVERS, Counter, Objective

POLISHERS = ("cg-descent", "scipy-lbfgsb")  # Neither shares any code with jaxcg.
SECONDS = 1.0  # Of processor time, for each.
GTOL = 1e-10


def polished_value(fun: Objective, x: np.ndarray) -> float:
    """The least value that any polisher reaches from `x`."""
    value_and_grad = jax.jit(jax.value_and_grad(fun))

    def value(x: np.ndarray) -> float:
        return float(value_and_grad(x)[0])

    def polish(name: str) -> float:
        deadline = time.process_time() + SECONDS
        counter = Counter(value, value_and_grad, lambda: time.process_time() > deadline)
        return value(SOLVERS[name].solve(counter, np.array(x), GTOL))

    return float(np.nanmin([value(x), *map(polish, POLISHERS)]))
