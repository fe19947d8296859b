"""What a direction rule remembers, and the part of it that users can store.

That part is `result.curvature`. It is a plain dict of arrays, whose keys never change. State files
use the same keys.
"""

from typing import Any, NamedTuple, TypeAlias

from jax import Array

from jaxcg._base._vectors import Vector

Curvature: TypeAlias = dict[str, Any]
PAIRS = ("steps", "changes", "inverse", "diagonal", "projection", "pairs")
SUMS = ("step_sums", "change_sums", "summed_pairs")


class RestartState(NamedTuple):
    """Counts since the last restart. They stay zero if no rule is set."""

    steps: Array
    quadratic_steps: Array  # How many of the latest steps in a row fitted a parabola.


class PairHistory(NamedTuple):
    """The latest pairs of L-BFGS. Slots fill in order, and those from `count` on take no part."""

    steps: Vector  # S. Each block has a leading axis of slots.
    changes: Vector  # Y.
    inverse: Array  # R⁻¹.
    diagonal: Array  # D.
    projection: Array  # S g at the latest gradient, from which S y follows without a product.
    count: Array  # type: ignore[assignment]  # Pairs since the history was last cleared.


class DiagonalScaling(NamedTuple):
    """Decaying sums over the curvature pairs, entry by entry."""

    steps: Vector  # Of s² / s·y.
    changes: Vector  # Of y² / s·y.
    pairs: Array  # Counted only up to `_MIN_PAIRS`.


class RuleState(NamedTuple):
    """The state of any rule. A part that the rule does without is `None`."""

    restart: RestartState
    iterations: Any = None  # Of conjugate gradients without memory, counted up to a limit.
    preconditioned_grad: Any = None  # Their P g, if there is a preconditioner,
    squared_length: Any = None  # and their d·P⁻¹d, which follows from a recurrence.
    history: Any = None  # A `PairHistory`.
    gammas: Any = None  # With a long memory, a tuple with the recent γ of each kind of H₀.
    scaling: Any = None  # A `DiagonalScaling`.
    scales: Any = None  # Without memory, x = scales * z, where the method works in z.

    @property
    def curvature(self) -> Curvature:
        """What it has learnt of the Hessian. For plain conjugate gradients that is nothing."""
        parts = {"gammas": self.gammas, "scales": self.scales}
        parts |= zip(PAIRS, self.history or (), strict=False)
        parts |= zip(SUMS, self.scaling or (), strict=False)
        return {k: tuple(v) if type(v) is list else v for k, v in parts.items() if v is not None}

    def with_curvature(self, curvature: Curvature) -> "RuleState":
        """The same state, with this in place of all that it has learnt."""
        parts = {k: list(v) if type(v) is tuple else v for k, v in curvature.items()}
        return self._replace(
            history=PairHistory._make(map(parts.get, PAIRS)) if PAIRS[0] in parts else None,
            scaling=DiagonalScaling._make(map(parts.get, SUMS)) if SUMS[0] in parts else None,
            gammas=curvature.get("gammas") and tuple(curvature["gammas"]),
            scales=parts.get("scales"),
        )


def long_memory_of(curvature: Curvature) -> int:
    """How many pairs it holds as a long memory; zero if it has none."""
    return curvature["diagonal"].shape[-1] if "gammas" in curvature else 0
