"""The verdict as a table: each row changes the evidence of a clear minimum in one respect."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg._core._stopping._verdict import Evidence, Reason, verdict

pytestmark = pytest.mark.quick

EPS, INF, NAN = 1e-7, np.inf, np.nan
MINIMUM = Evidence(
    is_explained=True,
    has_faded=False,
    size=1.0,
    extent=1.0,
    allowance=1e-6,
    worth_a_step=INF,
    gain=0.0,
    residual=0.0,
    flat_gain=0.0,
    least_curvature=1.0,
    caution=INF,
    is_saddle=False,
)
ROWS = {
    "nothing is left": ({}, Reason.MINIMUM),
    "a gain within the allowance": ({"gain": 9e-7}, Reason.MINIMUM),
    "a gain beyond it": ({"gain": 2e-6}, Reason.MORE_TO_GAIN),
    "the residual counts as gain": ({"residual": 2e-6}, Reason.MORE_TO_GAIN),
    "a small gain, not yet tried": ({"gain": 9e-7, "worth_a_step": 1e-7}, Reason.MORE_TO_GAIN),
    "an unexplained gradient": ({"is_explained": False}, Reason.MORE_TO_GAIN),
    "a faded gradient": ({"has_faded": True}, Reason.PLATEAU),
    "negative curvature": ({"is_saddle": True}, Reason.SADDLE),
    "a slight worst case": ({"residual": 5e-12}, Reason.MINIMUM),
    "a large one": ({"residual": 5e-11}, Reason.CANNOT_TELL),
    "a slope over a long x": ({"residual": 5e-12, "extent": 1e5}, Reason.CANNOT_TELL),
    "and over a shorter one": ({"residual": 5e-12, "extent": 1e4}, Reason.MINIMUM),
    "a slope along a flat direction": ({"flat_gain": 1e-3}, Reason.CANNOT_TELL),
    "a gain beside a flatter one": ({"gain": 9e-7, "least_curvature": 1e-8}, Reason.CANNOT_TELL),
    "and a far smaller gain": ({"gain": 9e-9, "least_curvature": 1e-8}, Reason.MINIMUM),
    "a large problem's estimate": ({"residual": 1e-9, "caution": 256.0}, Reason.MINIMUM),
    "the same in a valley": (
        {"residual": 1e-9, "caution": 256.0, "least_curvature": 0.01},
        Reason.CANNOT_TELL,
    ),
    "a value that is all noise": ({"residual": 1e-9, "size": 1e-7}, Reason.MINIMUM),
    "a gain that is NaN": ({"gain": NAN}, Reason.CANNOT_TELL),
    "a residual that is NaN": ({"residual": NAN, "size": 1e-7}, Reason.CANNOT_TELL),
    "an allowance that is NaN": ({"allowance": NAN}, Reason.CANNOT_TELL),
}


def judge(evidence):
    return Reason(int(verdict(Evidence(*map(jnp.asarray, evidence)), EPS)))


@pytest.mark.parametrize("name", ROWS)
@pytest.mark.parametrize("unit", [1, 2.0**-100, 2.0**100])
def test_each_row_in_any_unit_of_the_objective(name, unit):
    changes, expected = ROWS[name]
    evidence = MINIMUM._replace(**changes)
    values = ("size", "extent", "allowance", "worth_a_step", "gain", "residual", "flat_gain")
    assert judge(evidence._replace(**{k: unit * getattr(evidence, k) for k in values})) == expected
