"""Nonlinear conjugate-gradient minimisation in JAX."""

from jaxcg import linesearch, methods
from jaxcg._base._result import History, Result
from jaxcg._base._status import Status
from jaxcg._batch._minimize_batch import minimize_batch
from jaxcg._minimize import minimize
from jaxcg._optax._transform import cg, scale_by_cg, scale_by_wolfe_linesearch
from jaxcg._scipy._method import scipy_method
from jaxcg._solver import Solver, State
from jaxcg._storage import _pickles
from jaxcg._storage._files import load_state, save_state
from jaxcg.methods._restart import Restart

__version__ = "1.0.0"

_pickles.register_names()

__all__ = [
    "History",
    "Restart",
    "Result",
    "Solver",
    "State",
    "Status",
    "cg",
    "linesearch",
    "load_state",
    "methods",
    "minimize",
    "minimize_batch",
    "save_state",
    "scale_by_cg",
    "scale_by_wolfe_linesearch",
    "scipy_method",
]
