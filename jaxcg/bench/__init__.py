"""A workbench for comparing methods: problem sets, protocols, tables and performance profiles."""

from jaxcg.bench._andrei import andrei
from jaxcg.bench._cutest import cutest, cutest_bounded
from jaxcg.bench._plots import plot_convergence, plot_profile
from jaxcg.bench._problem import Problem, perturbed
from jaxcg.bench._profile import Profile, profile
from jaxcg.bench._protocol import PROTOCOLS, Protocol
from jaxcg.bench._results import Results, load
from jaxcg.bench._run import Run
from jaxcg.bench._runner import run
from jaxcg.bench._sharee_khatab import sharee_khatab

__all__ = [
    "PROTOCOLS",
    "Problem",
    "Profile",
    "Protocol",
    "Results",
    "Run",
    "andrei",
    "cutest",
    "cutest_bounded",
    "load",
    "perturbed",
    "plot_convergence",
    "plot_profile",
    "profile",
    "run",
    "sharee_khatab",
]
