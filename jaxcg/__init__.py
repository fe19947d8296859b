"""Nonlinear conjugate-gradient minimisation in JAX."""

from jaxcg import linesearch, methods
from jaxcg._minimize import minimize
from jaxcg._restart import Restart
from jaxcg._result import History, Result
from jaxcg._solver import Solver, State
from jaxcg._status import Status

__version__ = "1.0.0"

__all__ = [
    "History",
    "Restart",
    "Result",
    "Solver",
    "State",
    "Status",
    "linesearch",
    "methods",
    "minimize",
]
