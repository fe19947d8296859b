"""An outside opinion, in float64, on whether a float32 solver was right to report success."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks._solvers import Objective

RELATIVE_CHANGE = 1e-4
LEAST_CHANGE = 1e-6
VALUE_ROUNDINGS = 32
RANDOM_PATTERNS = 3


def excusable_gradient(fun: Objective, x: jax.Array) -> float:
    """The largest `max|g|` that float32 excuses at `x`: the greater of two allowances.

    One is what the gradient can change by when each entry of `x` changes by 1e-4 of itself, or by
    1e-6 if that is more. The other is a slope too small to show through the rounding of the value.
    """
    hessian_times = jax.jit(lambda x, v: jax.jvp(jax.grad(fun), (x,), (v,)))
    grad, _ = hessian_times(x, jnp.zeros_like(x))
    # The signs of this row of the Hessian move the largest entry of the gradient the most.
    _, row = hessian_times(x, jnp.zeros_like(x).at[jnp.argmax(jnp.abs(grad))].set(1))
    patterns = [
        np.where(np.asarray(row) < 0, -1.0, 1.0),
        np.ones(x.shape),
        np.resize([1.0, -1.0], x.shape),
        *np.random.default_rng(0).choice([-1.0, 1.0], (RANDOM_PATTERNS, *x.shape)),
    ]
    change = np.maximum(RELATIVE_CHANGE * np.abs(x), LEAST_CHANGE)
    moves = np.abs([hessian_times(x, signs * change)[1] for signs in patterns])
    through_x = np.max(moves, where=np.isfinite(moves), initial=0.0)
    rounding = VALUE_ROUNDINGS * float(np.finfo(np.float32).eps) * abs(float(jax.jit(fun)(x)))
    return max(float(through_x), rounding / max(1.0, float(np.max(np.abs(x)))))
