"""Reductions over vectors, and scalars packed for a loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg._base import _vectors
from jaxcg._base._xla import Packing

pytestmark = pytest.mark.quick


def test_one_pass_gives_every_sum_and_norm():
    rng = np.random.default_rng(0)

    def vector():
        return [rng.normal(size=(3, 20_001)), np.zeros(0), np.asarray(rng.normal())]

    def reduce(a, b):
        return _vectors.reduce(np.float64, [_vectors.multiply(a, b), a], [a, b])

    a, b = vector(), vector()
    flat_a, flat_b = (np.concatenate([block.ravel() for block in v]) for v in (a, b))
    expected = [flat_a @ flat_b, flat_a.sum(), abs(flat_a).max(), abs(flat_b).max()]
    np.testing.assert_allclose(jax.jit(reduce)(a, b), expected)


def test_a_long_float32_sum_stays_accurate():
    a = np.random.default_rng(0).uniform(1, 2, 10**7 + 3).astype(np.float32)
    found = jax.jit(lambda a: _vectors.dots(np.float32, ([a], [a]), ([a], [-a])))(a)
    assert float(found[0]) == pytest.approx(np.sum(a.astype(float) ** 2), rel=1e-5)


@pytest.mark.parametrize("where", [0, 2, 4])
def test_a_norm_does_not_lose_a_nan(where):
    assert np.isnan(_vectors.max_norm(np.float64, [jnp.arange(5.0).at[where].set(np.nan)]))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_packing_is_exact_and_updates_only_what_changed(dtype):
    counts = [np.int32(n) for n in (-1, 0, 1, 2**24 + 1, 2**30)]
    reals = [dtype(v) for v in (np.nan, -np.inf, 1e-30, 0.1)]
    tree = {"counts": counts, "reals": reals, "flags": [np.True_, np.False_], "x": np.ones(3)}

    def change(tree):
        return tree | {"counts": [n - 1 for n in tree["counts"]], "flags": tree["flags"][::-1]}

    @jax.jit
    def packed_change(tree):
        packing = Packing(tree, dtype)
        return packing.unpack(packing.apply(change, packing.pack(tree)))

    check = np.testing.assert_array_equal
    jax.tree.map(lambda a, b: check(a, b, strict=True), packed_change(tree), change(tree))
