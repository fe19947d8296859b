"""Nonlinear conjugate-gradient minimisation in JAX."""

import importlib as _importlib
from types import ModuleType as _ModuleType

from jaxcg import linesearch, methods
from jaxcg._base._result import History, Result, Status
from jaxcg._batch import minimize_batch
from jaxcg._fit import Fit, fit
from jaxcg._minimize import minimize
from jaxcg._optax import cg, scale_by_cg, scale_by_wolfe_linesearch
from jaxcg._problem._manifolds import Sphere, Stiefel
from jaxcg._scipy import scipy_method
from jaxcg._solver import Solver, State
from jaxcg._storage import _pickles, load_state, save_state
from jaxcg._uncertainty import Uncertainty, uncertainty
from jaxcg.methods._method import Restart

__version__ = "2.0.0"

__all__ = [
    "Fit",
    "History",
    "Restart",
    "Result",
    "Solver",
    "Sphere",
    "State",
    "Status",
    "Stiefel",
    "Uncertainty",
    "cg",
    "fit",
    "linesearch",
    "load_state",
    "methods",
    "minimize",
    "minimize_batch",
    "save_state",
    "scale_by_cg",
    "scale_by_wolfe_linesearch",
    "scipy_method",
    "uncertainty",
]

_pickles.register_names()
_pickles._register_for_export()


def __getattr__(name: str) -> _ModuleType:
    """`jaxcg.bench` is imported when it is first used."""
    if name != "bench":
        raise AttributeError(f"module 'jaxcg' has no attribute {name!r}")
    return _importlib.import_module("jaxcg.bench")
