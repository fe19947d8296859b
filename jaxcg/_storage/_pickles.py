"""The names under which pickles find this package's classes.

A pickle names the module of each class in it. Public classes and functions give their public names,
which never change, and which `help` shows too. The modules that release 1.0.0 named are provided
here, with only those classes in them.
"""

import sys
import types
from typing import Any

from jaxcg._base._result import History, Result
from jaxcg._base._status import Status
from jaxcg._base._structure import Structure
from jaxcg._core._state import IterationState
from jaxcg._optax import _states
from jaxcg._problem._monitor import Callback
from jaxcg._problem._options import Options, Strategy
from jaxcg._problem._variables import Frame
from jaxcg._storage import _release_1
from jaxcg.linesearch._conditions import HagerZhangState
from jaxcg.methods._restart import Restart

_PUBLIC = ("jaxcg", "jaxcg.linesearch", "jaxcg.methods")


class _ConvertedRun:
    """Stands in for the solver state of release 1.0.0, and turns into the present one."""

    def __new__(cls, *fields: Any) -> IterationState:  # type: ignore[misc]
        return _release_1.convert(_release_1.Run(*fields))


_OPTAX_STATES = ("CGState", "ScaleByCGState", "ScaleByWolfeLinesearchState")
_RELEASE_1: dict[str, dict[str, Any]] = {
    "_diagonal": {"Spread": _states.StoredScaling},
    "_direction": {"Course": _states.StoredDirection},
    "_line": {"Sample": _release_1.Sample},
    "_memory": {"Memory": _states.StoredHistory},
    "_monitor": {"Callback": Callback},
    "_options": {"Options": Options, "Strategy": Strategy},
    "_restart": {"Restart": Restart},
    "_result": {"History": History, "Result": Result},
    "_run": {"Run": _ConvertedRun},
    "_stages": {},
    "_stages.states": {"Trail": _states.StoredSearch}
    | {n: getattr(_states, n) for n in _OPTAX_STATES},
    "_status": {"Status": Status},
    "_stopping": {"Watch": _release_1.Watch},
    "_structure": {"Structure": Structure},
    "_variables": {"Frame": Frame},
    "linesearch._conditions": {"_Allowance": HagerZhangState},
    "linesearch._machine": {"Search": _release_1.Search},
}


def register_names() -> None:
    for module in map(sys.modules.__getitem__, _PUBLIC):
        for public in filter(callable, map(vars(module).get, module.__all__)):
            public.__module__ = module.__name__
    for suffix, names in _RELEASE_1.items():
        name = f"jaxcg.{suffix}"
        vars(sys.modules.setdefault(name, types.ModuleType(name))).update(names)
