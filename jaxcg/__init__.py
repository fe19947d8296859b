"""Nonlinear conjugate-gradient minimisation in JAX."""

from jaxcg import linesearch, methods
from jaxcg._batch import minimize_batch
from jaxcg._minimize import minimize
from jaxcg._restart import Restart
from jaxcg._result import History, Result
from jaxcg._scipy import scipy_method
from jaxcg._solver import Solver, State
from jaxcg._status import Status
from jaxcg._storage import load_state, save_state
from jaxcg._transform import cg, scale_by_cg, scale_by_wolfe_linesearch

__version__ = "1.0.0"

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
