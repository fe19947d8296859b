"""The rules of a comparison: when a problem counts as solved, and how steps are found."""

import dataclasses
import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from jaxcg import Restart, linesearch
from jaxcg.bench._run import check_name


@dataclasses.dataclass(frozen=True)
class Protocol:
    """The rules under which every method of a comparison runs.

    A problem is solved if, within `max_grads` gradients, the solver returns a point with a finite
    value at which `‖g‖ <= max(gtol, reduction ‖g0‖)`, where `g0` is the gradient at the start.
    The workbench computes both gradients itself and ignores the solver's own verdict. With bounds,
    both are projected gradients.

    Attributes:
        name: What result files call the protocol.
        gtol: The bound on the gradient's norm.
        norm: `math.inf` for the largest entry, or 2.
        relative: Whether the bound is multiplied by `1 + |f|`.
        reduction: A fraction of the first gradient's norm that is also small enough.
        max_grads: The budget of gradients.
        line_search: As for `minimize`; `None` gives each method its own.
        restart: As for `minimize`; `None` gives each method its own rule.
    """

    name: str = "custom"
    _: dataclasses.KW_ONLY
    gtol: float = 1e-6
    norm: float = math.inf
    relative: bool = False
    reduction: float = 0.0
    max_grads: int = 20_000
    line_search: Any = None
    restart: Restart | None = None

    def __post_init__(self) -> None:
        check_name(self.name, "A protocol's name")
        for field in ("gtol", "reduction"):
            if not 0 <= (value := getattr(self, field)) < math.inf:
                raise ValueError(f"{field} must be finite and not negative, but is {value}.")
        if self.norm not in (2, math.inf):
            raise ValueError(f"norm must be 2 or math.inf, not {self.norm!r}.")
        if not (self.max_grads >= 1 and self.max_grads % 1 == 0):
            raise ValueError(f"max_grads must be a positive whole number, not {self.max_grads}.")


# None of the papers states a budget, and only Li and Zhao give their Wolfe constants.
PROTOCOLS: Mapping[str, Protocol] = MappingProxyType(
    {
        protocol.name: protocol
        for protocol in (
            Protocol("cutest", gtol=1e-6, reduction=1e-12),
            Protocol("benrabia", gtol=1e-7, norm=2, line_search="wolfe"),
            Protocol(
                "li-zhao",
                gtol=1e-5,
                norm=2,
                relative=True,
                line_search=linesearch.wolfe(c1=0.01, c2=0.1),
            ),
            Protocol("babaie-kafaki", gtol=1e-6, relative=True, line_search="hager-zhang"),
            Protocol("sharee-khatab", gtol=1e-5, line_search="wolfe", restart=Restart(cycles=1)),
        )
    }
)


def get(protocol: str | Protocol) -> Protocol:
    """The protocol itself, or the one of that name."""
    if isinstance(protocol, Protocol):
        return protocol
    if protocol not in PROTOCOLS:
        raise ValueError(
            f"protocol must be a bench.Protocol or one of {', '.join(PROTOCOLS)}; not {protocol!r}."
        )
    return PROTOCOLS[protocol]
