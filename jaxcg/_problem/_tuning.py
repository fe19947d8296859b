"""The choices that follow from the size of a problem and the estimated cost of its objective."""

import math
from typing import NamedTuple

from jaxcg._base import _jaxpr, _vectors
from jaxcg._base._vectors import Vector
from jaxcg._direction import DirectionRule
from jaxcg._direction._lbfgs import Lbfgs
from jaxcg._direction._scaling import Field
from jaxcg._problem._objective import TracedObjective
from jaxcg.linesearch._state import FOR_CHEAP_VALUES, FOR_CONJUGACY, FOR_QUASI_NEWTON, Accuracy

# Sixteen pairs save 3% of the evaluations that eight need, which is worth their time only while
# they stay in the processor's cache, and only up to twice as many as there are variables. Fewer
# than four are no better than plain CG. These sizes fix the shapes of stored states.
_MEMORY_BYTES = 2**25
_CACHE_BYTES = 2**18
_FEWEST_PAIRS, _USUAL_PAIRS, _MOST_PAIRS = 4, 8, 16

_LONG_MEMORIES = (256, 192, 128, 96, 64, 48, 32)

# A value is cheap if it costs well under what the solver itself does in an iteration.
_CHEAP_PER_VARIABLE, _CHEAP_OVERHEAD = 24, 500
_LARGE = 2**16  # From this many variables on, passes over memory set the time of a cheap objective.

# Newton's steps take about twice the gradients and products that L-BFGS does. They were timed to be
# as fast only while a Hessian costs no more than this, and they save compiling the iteration.
_NEWTON_VARIABLES, _NEWTON_COST = 12, 2**16

# In entries moved, if a wait takes 20 µs and memory moves 2 TB/s. Neither has been measured.
_COST_OF_A_WAIT = 10**7


class Tuning(NamedTuple):
    """What suits an objective.

    Attributes:
        long_memory: The pairs that L-BFGS keeps by default; zero for the usual number.
        has_cheap_values: Whether further values are a good price for fewer iterations.
        keeps_probes: Whether storing a probe's forward pass is cheaper than computing it again.
    """

    long_memory: int
    has_cheap_values: bool
    keeps_probes: bool

    @classmethod
    def of(cls, x: Vector, cost: int) -> "Tuning":
        n = _vectors.dimension(x)
        cheap = cost <= _CHEAP_PER_VARIABLE * n + _CHEAP_OVERHEAD
        return cls(long_memory(x, cost), cheap, keeps_probes=not (cheap and n >= _LARGE))

    def accuracy(self, rule: DirectionRule | None) -> Accuracy:
        """How exact the steps along this rule's directions should be."""
        if not isinstance(rule, Lbfgs):
            return FOR_CONJUGACY
        return FOR_CHEAP_VALUES if self.has_cheap_values else FOR_QUASI_NEWTON


def suits_newton(x: Vector, cost: int) -> bool:
    """Whether a solve is quicker if it begins with the finish."""
    n = _vectors.dimension(x)
    return n <= _NEWTON_VARIABLES and n * cost <= _NEWTON_COST


def usual_memory(x: Vector, at_any_size: bool) -> int:
    """The pairs that L-BFGS keeps for a cheap objective; zero if too few would fit."""
    wanted = min(_MOST_PAIRS, _CACHE_BYTES // _pair_bytes(x), 2 * _vectors.dimension(x))
    pairs = min(max(_USUAL_PAIRS, wanted), _pairs_that_fit(x))
    return pairs if pairs >= _FEWEST_PAIRS else _USUAL_PAIRS * at_any_size


def long_memory(x: Vector, cost: int) -> int:
    """The pairs to keep for an objective of this cost; zero if it repays no more than usual.

    An iteration reads each of `2m` rows twice, and a square matrix of order `m` four times. Memory
    saves many iterations only once it spans a good part of the space, so the nearer `m` is to `n`,
    the more of the objective's time it may take.
    """
    n = _vectors.dimension(x)
    for pairs in _LONG_MEMORIES:
        affordable = 4 * pairs * (n + pairs) <= cost * min(0.1 + 4 * pairs / max(n, 1), 1)
        if affordable and pairs <= min(3 * n // 2, _pairs_that_fit(x)):
            return pairs
    return 0


def is_beyond_cache(x: Vector) -> bool:
    """Whether too few pairs would fit in the bytes that a history usually gets."""
    return _pairs_that_fit(x) < _FEWEST_PAIRS


def memory_beyond_cache(x: Vector, cost: int, budget: int) -> int:
    """The pairs for such a problem, on a device that can spare `budget` bytes; zero for none.

    They are read from main memory in every iteration, which a cheap objective does not repay.
    """
    fits = (_USUAL_PAIRS + 1) * _pair_bytes(x) <= budget
    return _USUAL_PAIRS if fits and not Tuning.of(x, cost).has_cheap_values else 0


def waits_matter(x: Vector, cost: int) -> bool:
    """Whether an accelerator ends an iteration's arithmetic sooner than it answers the host."""
    pairs = long_memory(x, cost) or _USUAL_PAIRS
    return cost + 4 * pairs * _vectors.dimension(x) <= _COST_OF_A_WAIT


def _pair_bytes(x: Vector) -> int:
    return max(sum(2 * block.size * _vectors.wide_dtype(block.dtype).itemsize for block in x), 1)


def _pairs_that_fit(x: Vector) -> int:
    return _MEMORY_BYTES // _pair_bytes(x) - 1  # The learnt diagonal takes as much as one pair.


_LEAST_ENTRIES = 400  # A grid of 20 by 20 cells.
# Operations for each variable. A waveform inversion takes 20,000. A cheaper objective is seldom
# stopped early, and gains much from its scales, as the large problems of CUTEst do.
_LEAST_COST = 1000
_EXTERNAL = ("pure_callback", "ffi_call")  # Such a call may be a whole simulation.


def fields_of(objective: TracedObjective) -> tuple[Field, ...]:
    layout = objective.layout
    sizes = [math.prod(shape) for shape in layout.shapes]
    fields = []
    for block, group in enumerate(layout.groups):
        start = 0
        for part in group:
            if sizes[part] >= _LEAST_ENTRIES:
                entries = slice(start, start + sizes[part]) if group[1:] else ...
                fields.append(Field(block, entries, layout.shapes[part]))
            start += sizes[part]
    return tuple(fields) if fields and _is_costly(objective, sum(sizes)) else ()


def _is_costly(objective: TracedObjective, variables: int) -> bool:
    is_external = any(
        _jaxpr.uses(jaxpr, name) for jaxpr in objective.programs for name in _EXTERNAL
    )
    return is_external or objective.cost >= _LEAST_COST * variables
