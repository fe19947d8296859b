"""The state of a stopping test between two evaluations.

Each evaluation is made at `x + s`, for a small move `s`, and shows the change `y` in the gradient.
"""

from typing import NamedTuple

from jax import Array

from jaxcg._base._vectors import Vector
from jaxcg._core._domain import Domain
from jaxcg._core._point import EvaluatedPoint
from jaxcg._core._stopping._progress import Progress
from jaxcg._core._stopping._verdict import Evidence

GRADIENT, SCALES, GAIN, CURVATURE, FINISHED = range(5)  # The stages, in their order.


class Context(NamedTuple):
    """The point under test, and what the solve knows of it."""

    point: EvaluatedPoint
    domain: Domain
    progress: Progress
    nit: Array
    least_value: Array  # Of all that the solve has seen. Noise may have let it climb from there.
    noise: Array  # In the values, as the line searches have seen it.
    ftol_gain: Array | float  # `ftol * |f|`.
    has_faded: Array  # Whether the gradient has all but underflowed.
    is_last: Array  # Whether `max_iter` forbids another step.
    is_lenient: Array  # Whether it does, or two tests in a row have failed.
    can_wait: Array  # Whether f has hardly fallen, and the solve can go on and has not idled long.
    eps: float  # The relative precision of values.
    x_eps: float  # That of the variables. Half precision counts as single, to be on the safe side.
    moves: list[float]  # For each block of x, the relative move that leaves `y` half of the digits.

    @property
    def is_half(self) -> bool:
        """Whether everything is in half precision."""
        return min(self.moves) ** 2 > 2 * self.x_eps


class Test(NamedTuple):
    stage: Array
    count: Array  # type: ignore[assignment]  # Evaluations in this stage.
    reach: Array  # The share of their usual length that the moves have.
    unit: Array  # The change in f that one variable makes when it moves by its scale.
    inner_noise: Array  # The part of the allowance that is for rounding inside the objective.
    first_residual: Array
    saddle_slope: Array  # What negative curvature adds to the slope by the end of Newton's step.
    scales: Vector  # A variable whose scale is zero takes no part.
    # The first two stages keep the largest |y| and the unexplained entries of the gradient here.
    # The last two keep the residual and the step of their conjugate gradients.
    vectors: tuple[Vector, Vector]
    evidence: Evidence
