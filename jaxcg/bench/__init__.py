"""A workbench for comparing methods: problem sets, protocols, tables and performance profiles."""

from jaxcg.bench._cutest import cutest
from jaxcg.bench._problem import Problem

__all__ = ["Problem", "cutest"]
