"""What pickles hold, and the names under which they find this package's classes.

A pickle names the module of each class in it. Public classes and functions give their public names,
which never change, and which `help` shows too. A `State` and a `Solver` name no other class of
ours: one holds the parts of format 3, and the other its keywords.

Pickles of earlier releases name private modules and classes. Those that are gone are supplied here,
when a pickle first asks for them. Its named tuples are read by position alone.
"""

import importlib.abc
import importlib.machinery
import sys
import types
from collections.abc import Callable
from typing import Any

import jax.export

from jaxcg._base._cache import Structure
from jaxcg._base._result import History, Result, Status
from jaxcg._fit import Fit
from jaxcg._optax import _states
from jaxcg._problem import _options, _strategy
from jaxcg._problem._manifolds import Manifolds
from jaxcg._problem._monitor import Callback
from jaxcg._problem._variables import Frame
from jaxcg._solver import Solver, State
from jaxcg._storage import _format, _releases
from jaxcg._uncertainty import Uncertainty
from jaxcg.linesearch._conditions import HagerZhangState
from jaxcg.methods._method import Restart

_PUBLIC = ("jaxcg", "jaxcg.linesearch", "jaxcg.methods")


def _stand_in(build: Callable[..., Any]) -> type:
    """A class for a named tuple that is gone. A pickle of one loads as `build(*fields)`."""
    return type("StandIn", (), {"__new__": lambda _, *fields: build(*fields)})


_TUPLE = _stand_in(lambda *fields: fields)
_OPTAX_STATES = ("CGState", "ScaleByCGState", "ScaleByWolfeLinesearchState")
_RELEASE_1: dict[str, dict[str, Any]] = {
    "_diagonal": {"Spread": _states.StoredScaling},
    "_direction": {"Course": _states.StoredDirection},
    "_line": {"Sample": _releases.Sample},
    "_memory": {"Memory": _states.StoredHistory},
    "_monitor": {"Callback": Callback},
    "_options": {"Options": _options.Options, "Strategy": _strategy.Strategy},
    "_restart": {"Restart": Restart},
    "_result": {"History": History, "Result": Result},
    "_run": {"Run": _stand_in(lambda *fields: _releases.from_release_1(_releases.Run(*fields)))},
    "_stages": {},
    "_stages.states": {"Trail": _states.StoredSearch}
    | {n: getattr(_states, n) for n in _OPTAX_STATES},
    "_status": {"Status": Status},
    "_stopping": {"Watch": _releases.Watch},
    "_structure": {"Structure": Structure},
    "_variables": {"Frame": Frame},
    "linesearch._conditions": {"_Allowance": HagerZhangState},
    "linesearch._interpolate": {"Point": _TUPLE},
    "linesearch._machine": {"Search": _releases.Search},
}
_RELEASE_2: dict[str, dict[str, Any]] = {
    "_base._structure": {"Structure": Structure},
    "_core._divergence": {"Start": _TUPLE},
    "_core._point": {"EvaluatedPoint": _TUPLE},
    "_core._progress": {"ProgressState": _TUPLE},
    "_core._state": {"IterationState": _stand_in(_releases.from_pickle_2)},
    "_core._stationarity": {"StationarityMemory": _TUPLE},
    "_direction._conjugate_gradient": {"ConjugateGradientState": _TUPLE},
    "_direction._diagonal": {"DiagonalScaling": _TUPLE},
    "_direction._history": {"PairHistory": _TUPLE},
    "_direction._lbfgs": {"LbfgsState": _TUPLE},
    "_direction._restart": {"RestartState": _TUPLE},
    "_direction._rule": {"Direction": _TUPLE},
    "_direction._scaled": {"ScaledState": _TUPLE},
}
_OLD_NAMES = {f"jaxcg.{module}": names for module, names in (_RELEASE_1 | _RELEASE_2).items()}


class _OldModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """The modules that are gone. Python asks this only after it has looked for their files."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> importlib.machinery.ModuleSpec | None:
        is_old = name in _OLD_NAMES
        return importlib.machinery.ModuleSpec(name, self, is_package=True) if is_old else None

    def exec_module(self, module: types.ModuleType) -> None:
        vars(module).update(_OLD_NAMES[module.__name__])


def _fields_of(frame: Frame) -> tuple[Any, ...]:
    tree = frame.structure  # A frame of release 1.0.0 may hold JAX's own kind.
    return frame.arrays, frame.others, tree.treedef if isinstance(tree, Structure) else tree


def _state_to_pickle(state: State) -> dict[str, Any]:
    manifolds = state._frame.manifolds
    return {
        "version": _format.VERSION,
        "step_version": _format.STEP_VERSION,
        "parts": _format.to_parts(state._run),
        "x0": _fields_of(state._frame),
        "manifolds": manifolds and (manifolds.weights, manifolds.kinds),
        "value_dtype": state._value_dtype,
    }


def _state_from_pickle(state: State, stored: dict[str, Any]) -> None:
    if "version" not in stored:  # The fields of an earlier release, whose stand-ins have run.
        x0 = _fields_of(stored["_frame"])
        stored = {"parts": stored["_run"], "x0": x0, "value_dtype": stored["_value_dtype"]}
    elif stored["version"] > _format.VERSION:
        raise ValueError(f"This state is in format {stored['version']}. Upgrade jaxcg to load it.")
    (arrays, others, treedef), step_version = stored["x0"], stored.get("step_version")
    manifolds = Manifolds(*stored["manifolds"]) if stored.get("manifolds") else None
    vars(state).update(
        _frame=Frame(arrays, others, Structure(treedef), manifolds),
        _run=_format.from_parts(stored["parts"], step_version),
        _value_dtype=stored["value_dtype"],
    )


def _solver_to_pickle(solver: Solver) -> dict[str, Any]:
    """Its attributes, less what follows from its keywords. One from an old pickle has none."""
    return {
        k: v for k, v in vars(solver).items() if k != "_options" or not hasattr(solver, "_keywords")
    }


def _solver_from_pickle(solver: Solver, stored: dict[str, Any]) -> None:
    vars(solver).update(_bounds=None, _manifold=None)  # Early releases had neither.
    vars(solver).update(stored)
    if "_keywords" in stored:
        solver._options = _options.options(**stored["_keywords"])


def register_names() -> None:
    for module in map(sys.modules.__getitem__, _PUBLIC):
        for public in filter(callable, map(vars(module).get, module.__all__)):
            public.__module__ = module.__name__
    sys.meta_path.append(_OldModules())
    for name in _OLD_NAMES.keys() & sys.modules.keys():  # These modules are still there.
        present = vars(sys.modules[name])
        present.update(_OLD_NAMES[name] | present)
    State.__getstate__, State.__setstate__ = _state_to_pickle, _state_from_pickle  # type: ignore
    Solver.__getstate__, Solver.__setstate__ = _solver_to_pickle, _solver_from_pickle  # type: ignore


def _register_for_export() -> None:
    for cls in (Fit, History, Result, Uncertainty):
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=f"jaxcg.{cls.__name__}",
            serialize_auxdata=lambda _: b"",
            deserialize_auxdata=lambda _: (),
        )
    for state in (
        *(_states.CGState, _states.ScaleByCGState, _states.ScaleByWolfeLinesearchState),
        *(_states.StoredDirection, _states.StoredHistory, _states.StoredScaling),
        *(_states.StoredSearch, HagerZhangState),
    ):
        jax.export.register_namedtuple_serialization(
            state, serialized_name=f"jaxcg.{state.__name__}"
        )
