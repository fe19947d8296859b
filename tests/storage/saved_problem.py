"""The solve behind the saved states of `test_state_files`.

As a script, `saved_problem.py SOURCE TARGET` loads a state, takes `STEPS` steps and saves it. The
files in `data/` hold these solves after `STEPS` steps, so the problem must stay as it is.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg

STEPS = 4
START = {
    "single": np.array([-1.2, 1, 0.5], np.float32),
    "half": np.array([0.5, 3], jnp.bfloat16),
    "complex": np.array(1j, np.complex64),
    "frozen": np.array([True, False]),
}


def fun(x):
    a, half = x["single"], x["half"].astype(jnp.float32)
    value = jnp.sum(10 * (a[1:] - a[:-1] ** 2) ** 2 + (1 - a[:-1]) ** 2) + jnp.sum((half - 2) ** 2)
    gap = x["complex"] - (2 - 1j)
    return value + gap.real**2 + gap.imag**2, {"sum": jnp.sum(a)}


# Between them, these two put every optional part into a state.
AUTO = jaxcg.Solver(fun, has_aux=True)
SOLVER = jaxcg.Solver(
    fun,
    method="hager-zhang",
    line_search="hager-zhang",
    memory=3,
    preconditioner=lambda v: v,
    history=6,
    has_aux=True,
)


def blank():
    return jax.eval_shape(SOLVER.init, START)


def advance(state):
    for _ in range(STEPS):
        state = SOLVER.step(state)
    return state


if __name__ == "__main__":
    jaxcg.save_state(sys.argv[2], advance(jaxcg.load_state(sys.argv[1], blank())))
