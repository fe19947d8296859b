"""With 64-bit types off, JAX keeps the low 32 bits of an integer, and says nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

MILLISECONDS = 1_700_000_000_000 + 1000 * np.arange(4)


def distance(x, data):
    return jnp.sum((x - data["t"].astype(x.dtype)) ** 2)


X0 = np.zeros(4, "float32")
FRONT_ENDS = {
    "minimize": lambda t: jaxcg.minimize(distance, X0, ({"t": t},)),
    "Solver": lambda t: jaxcg.Solver(distance).init(X0, {"t": t}),
    "own rows of a batch": lambda t: jaxcg.minimize_batch(distance, X0[None], ({"t": t[None]},)),
    "shared by a batch": lambda t: jaxcg.minimize_batch(
        distance, X0[None], ({"t": t},), in_axes=(0, None)
    ),
}
WIDE = {
    "milliseconds": MILLISECONDS,
    "one scalar": MILLISECONDS[0],
    "just above": np.array([0, 0, 0, 2**31]),
    "just below": np.array([0, 0, 0, -(2**31) - 1]),
    "unsigned": np.array([0, 0, 0, 2**32], "uint64"),
}


@pytest.mark.quick
@pytest.mark.parametrize("front_end", FRONT_ENDS)
@pytest.mark.parametrize("name", WIDE)
def test_integers_that_would_wrap_round_are_refused(name, front_end):
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"32 bits.*jax_enable_x64"):
        FRONT_ENDS[front_end](WIDE[name])


@pytest.mark.parametrize(
    ("t", "has_x64"),
    [
        (np.array([0, 1, -(2**31), 2**31 - 1]), False),
        (np.array([0, 1, 2, 2**32 - 1], "uint64"), False),
        (np.zeros((0, 4), "int64"), False),
        (MILLISECONDS, True),
    ],
)
def test_integers_that_fit_keep_their_values(t, has_x64):
    def total(x, t):
        return jnp.sum(x**2) + jnp.sum(jnp.abs(t.astype(x.dtype)))

    with jax.enable_x64(has_x64):
        result = jaxcg.minimize(total, X0, (t,), gtol=1.0)
    assert float(result.fun) == pytest.approx(np.abs(t).sum(), rel=1e-6)
