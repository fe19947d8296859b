"""Why a solve ended."""

import enum
import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base._checks import is_traced


class Status(enum.IntEnum):
    """Why a solve ended. The codes 0 to 3 are those of SciPy's CG.

    Attributes:
        CONVERGED: The stopping test holds at `x`.
        MAX_ITER: The limit on iterations was reached.
        LINE_SEARCH_FAILED: No acceptable step exists, even along the steepest descent.
        NON_FINITE: NaN or infinity at the start, or in the way of every step.
        MAX_EVALS: The limit on evaluations was reached.
        UNBOUNDED: The objective appears to fall without limit, or for ever as `x` grows.
        STALLED: Nothing improves any more, but the precision cannot show `x` to be a minimiser.
        CALLBACK: The callback asked to stop.
        MAX_TIME: The limit on time was reached. `x` is the latest iterate.
        RUNNING: The solve has not ended.
    """

    CONVERGED = 0
    MAX_ITER = 1
    LINE_SEARCH_FAILED = 2
    NON_FINITE = 3
    MAX_EVALS = 4
    UNBOUNDED = 5
    STALLED = 6
    CALLBACK = 7
    MAX_TIME = 8
    RUNNING = -1

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "Converged: the stopping test holds at x.",
    Status.MAX_ITER: (
        "Reached the limit on iterations. Raise max_iter or continue from x; if progress is slow, "
        "rescale the variables or pass a preconditioner."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search found no acceptable step, even along the steepest descent. Check the "
        "gradient (jax.test_util.check_grads), and that the objective is deterministic and smooth: "
        "a kink, as abs or a norm has at zero, ends a solve here even at the minimum. Otherwise "
        "the precision is the limit: use float64, rescale the variables, or pass an ftol. If f "
        "is nearly zero and x is large, there may be no minimiser, as with separable classes."
    ),
    Status.NON_FINITE: (
        "The value or gradient is NaN or infinite at the start, or just downhill of x. Check x0, "
        "the data, and that lower <= upper in any bounds; or keep x inside the domain with bounds. "
        "To find the operation, call jax.value_and_grad(fun) at x on its own, under "
        "jax.debug_nans(True)."
    ),
    Status.MAX_EVALS: "Reached the limit on evaluations. Raise max_evals or continue from x.",
    Status.UNBOUNDED: (
        "The objective appears to have no minimiser: it is unbounded below, or it keeps falling as "
        "x grows without limit, as logistic regression does on separable classes. Check its sign, "
        "or add a penalty that keeps the variables finite."
    ),
    Status.STALLED: (
        "Stalled: the solve no longer improves, but at this precision x cannot be shown to be a "
        "minimiser. Use float64, centre and rescale the data or the variables, or pass an ftol or "
        "a gtol that the precision can reach."
    ),
    Status.CALLBACK: "Stopped at the callback's request. Continue from x to go further.",
    Status.MAX_TIME: (
        "Reached the limit on time. Raise max_time or continue from x; a Solver's state goes on "
        "where it stopped if you run it again."
    ),
    Status.RUNNING: "Still running: take more steps.",
}


def first_of(reasons: Sequence[tuple[Any, Any]], otherwise: Array) -> Array:
    """The code of the first `(condition, status)` whose condition holds."""
    code = otherwise
    for applies, reason in reversed(reasons):
        code = jnp.where(applies, int(reason) if isinstance(reason, enum.IntEnum) else reason, code)
    return code


def is_any(code: Array, *members: enum.IntEnum) -> Array:
    """Whether the code is that of one of these members."""
    return functools.reduce(operator.or_, (code == int(member) for member in members))


def describe(status: Any) -> Any:
    """The message of a status code, or nested lists of them for an array of codes."""
    if is_traced(status):
        raise TypeError(
            "A message is text, which does not exist under jit or vmap. Return the whole result "
            "and read its message outside, or use its status."
        )
    codes = np.asarray(status)
    return [describe(code) for code in codes] if codes.ndim else Status(int(codes)).message
