"""Rules for dropping the previous direction."""

import dataclasses

from jaxcg._base import _checks


@dataclasses.dataclass(frozen=True, kw_only=True)
class Restart:
    """When to start again from the steepest descent. Any rule that is set can fire.

    With a preconditioner or memory, a named method restarts from the preconditioned gradient.
    A direction that is not finite or not downhill is always replaced; `Restart()` asks for no more.

    Attributes:
        every: After this many iterations.
        cycles: After this many times `n` iterations, where `n` counts the real variables.
        powell: When `|g·g0| >= powell * g·g`. `True` stands for Powell's own 0.2.
        quadratic: When the objective has turned quadratic, by Dai and Kou's test.
    """

    every: int | None = None
    cycles: float | None = None
    powell: float | None = None
    quadratic: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.powell, bool):
            object.__setattr__(self, "powell", 0.2 if self.powell else None)
        checks = {
            "every": lambda name, value: _checks.size(name, value, least=1),
            "cycles": _checks.positive,
            "powell": _checks.positive,
        }
        for name, check in checks.items():
            if (value := getattr(self, name)) is not None:
                if _checks.is_traced(value):
                    raise TypeError(f"Restart's {name} cannot be traced: pass a Python number.")
                object.__setattr__(self, name, check(name, value))
        _checks.flag("quadratic", self.quadratic)
