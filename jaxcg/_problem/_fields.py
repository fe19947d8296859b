"""Which arrays may be the cells of an inverse problem, and so should share one learnt scale."""

import math

from jaxcg._base import _jaxpr
from jaxcg._direction._diagonal import Field
from jaxcg._problem._objective import TracedObjective

_LEAST_ENTRIES = 400  # A grid of 20 by 20 cells.
# Operations for each variable. A waveform inversion takes 20,000. A cheaper objective is seldom
# stopped early, and gains much from its scales, as the large problems of CUTEst do.
_LEAST_COST = 1000
_EXTERNAL = ("pure_callback", "ffi_call")  # Such a call may be a whole simulation.


def of(objective: TracedObjective) -> tuple[Field, ...]:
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
