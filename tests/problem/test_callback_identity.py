import dataclasses

import jax.numpy as jnp
import pytest

import jaxcg

pytestmark = pytest.mark.quick


@dataclasses.dataclass
class Logger:
    rows: list

    def __call__(self, result):
        self.rows.append(int(result.nit))


def test_equal_callbacks_each_get_their_own_calls():
    first, second = Logger([]), Logger([])
    for logger in (first, second):
        first.rows.clear()
        jaxcg.minimize(jnp.cosh, 1.0, method="hs", gtol=0, max_iter=1, callback=logger).x.item()
    assert (first.rows, second.rows) == ([], [1])
