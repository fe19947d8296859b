"""When the iteration hands over: what counts as progress, one search at a time."""

import types

import jax.numpy as jnp
import pytest

from jaxcg._core import _stopping
from jaxcg._core._state import EvaluatedPoint
from jaxcg.linesearch._state import ACCEPTED, LOWERED

pytestmark = pytest.mark.quick


def point(value, grad_norm):
    value, grad_norm, one = map(jnp.asarray, (value, grad_norm, 1.0))
    return EvaluatedPoint([one], value, [grad_norm], None, grad_norm, one)


def after(old=None, value=1.0, grad=1.0, length=0.1, status=ACCEPTED, first=2.0):
    """The progress after a search from a value and a gradient of 1, whose noise is 1e-12."""
    old = old or _stopping.init_progress(point(1.0, 1.0))
    search = types.SimpleNamespace(noise=1e-12, status=status)
    return _stopping.update_progress(old, point(value, grad), search, length, first)


@pytest.mark.parametrize(
    ("changes", "is_progress"),
    [
        ({"value": 1 - 1e-11}, True),
        ({"value": 1 - 1e-13}, False),
        ({"grad": 0.4}, True),
        ({"grad": 0.6}, False),
        ({"grad": 0.4, "length": 0.0}, False),
        ({"grad": 0.4, "length": 1e-20}, False),  # Near zero a gradient can halve for ever.
        ({"value": 0.5, "length": 1e-20}, True),  # A variable in small units has moved.
        ({"value": 0.5, "length": 1e-20, "first": 1e40}, False),
        ({"value": 0.5, "length": 1e-12, "status": LOWERED}, False),  # Along the domain's edge.
        ({"value": 0.5, "status": LOWERED}, True),
    ],
    ids=str,
)
def test_what_counts_as_progress(changes, is_progress):
    assert (after(**changes).idle == 0) == is_progress


@pytest.mark.parametrize(("nit", "wait"), [(0, 2), (100, 12)])
def test_a_longer_solve_waits_longer(nit, wait):
    progress = after(value=0.5)
    for idle in range(wait):
        assert not _stopping.is_idle(progress, nit + idle)
        progress = after(progress, value=0.5)
    assert _stopping.is_idle(progress, nit + wait)
