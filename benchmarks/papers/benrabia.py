"""Benrabia et al. (2016): does GDSHS with c = 1 beat FR and PRP+, and which c is best?"""

import jax
import numpy as np
from matplotlib.figure import Figure

from benchmarks._markdown import table
from benchmarks.papers import _claims, _study
from benchmarks.papers._study import OURS, BySearch, Study, panels, plot_sweep, show
from jaxcg import linesearch, methods

METHODS = {name: name for name in ("gdshs", "fr", "prp+")}
# The experiments are said to backtrack, and the algorithm asks for Wolfe steps. The paper gives
# constants for neither, so these are the usual ones.
STATED = {
    "backtracking": linesearch.armijo(initial_step=1.0),
    "first Wolfe": linesearch.wolfe(first_acceptable=True),
}
SWEEP = {c: f"c = {c:g}" for c in (0.1, 0.5, 1.0, 2.0, 4.0, 10.0, 30.0)}

Step = dict[str, np.ndarray]  # The inner products, by their names in `Products`.


def compare(study: Study) -> BySearch:
    problems = study.andrei(12, 100, 1000)
    return study.run_searches("benrabia", METHODS, STATED, problems, "benrabia")


def verdicts(results: BySearch, measure: str = "nit") -> str:
    return _claims.verdicts(results, "gdshs", ["fr", "prp+"], measure)


def sweep(study: Study) -> BySearch:
    variants = {label: methods.gdshs(c) for c, label in SWEEP.items()}
    return study.run_searches("benrabia-sweep", variants, {}, study.andrei(100, 1000), "benrabia")


def descent_bound(c: np.ndarray) -> np.ndarray:
    """The most that `g·d₊ / g·g` can be. It is negative only for `0 < c < 4`."""
    return -c * (4 - c) / 4


def wolfe_steps(count: int = 100_000, c2: float = 0.9) -> Step:
    """Random steps in the plane along a descent direction that meet the curvature condition."""
    random = np.random.default_rng(0)
    g, g0, d = random.standard_normal((3, count, 2)) * random.lognormal(size=(3, count, 1))
    wolfe = (np.vecdot(d, g0) < 0) & (np.vecdot(d, g) >= c2 * np.vecdot(d, g0))
    vectors = {"g": g[wolfe], "g0": g0[wolfe], "d": d[wolfe], "y": (g - g0)[wolfe]}
    names = ("g_g", "g0_g0", "g_y", "y_y", "d_d", "d_g", "d_y")
    return {name: np.vecdot(*(vectors[v] for v in name.split("_"))) for name in names}


def slopes(c: float, steps: Step) -> np.ndarray:
    """`g·d₊ / g·g` after each of the steps, before any restart."""

    def slope(step: Step) -> jax.Array:
        p = methods.Products(**step, step_size=1.0)
        along_g, along_d, along_y = methods.gdshs(c).coefficients(p)
        return along_g + (along_d * p.d_g + along_y * p.g_y) / p.g_g

    return np.asarray(jax.vmap(slope)(steps))


def descent_table() -> str:
    steps = wolfe_steps()
    found = {c: slopes(c, steps) for c in (0.1, 1.0, 2.0, 3.9, 4.1, 10.0)}
    return table(
        ["c", "bound", "largest seen", f"uphill, of {len(steps['g_g']):,}"],
        ([f"{c:g}", descent_bound(c), float(s.max()), (s >= 0).sum()] for c, s in found.items()),
    )


def plot_profiles(results: BySearch) -> Figure:
    return _study.plot_profiles(results, "nit", "iterations", max_factor=16)


def plot_c(results: BySearch) -> Figure:
    figure, (left, right) = panels(2)
    plot_sweep(left, results, SWEEP, "c = 1")
    left.set(xlabel="c", title="cost")

    steps, fine, coarse = wolfe_steps(), np.linspace(0, 5, 101), np.arange(0.25, 5, 0.5)
    right.axhline(0, color="grey", linewidth=0.8)
    right.axvspan(4, 5, color="tab:red", alpha=0.1, linewidth=0, label="may go uphill")
    right.plot(fine, descent_bound(fine), label="bound, −c (4 − c) / 4")
    right.plot(coarse, [slopes(c, steps).max() for c in coarse], "ko", label="largest seen")
    right.set(xlabel="c", ylabel="g·d₊ / g·g", xlim=(0, 5), title="descent on random Wolfe steps")
    right.legend(
        loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, fontsize="small", frameon=False
    )
    return figure


def report(study: Study) -> dict[str, Figure]:
    results, swept = compare(study), sweep(study)
    show("Problems solved", _claims.solved(results))
    show("Does GDSHS need fewer iterations?", verdicts(results))
    show("Is its nfev + 3 njev lower?", verdicts(results, "cost"))
    show("The sweep of c", swept[OURS].summary(baseline="c = 1"))
    show("g·d₊ / g·g on random Wolfe steps", descent_table())
    return {"benrabia": plot_profiles(results), "benrabia-c": plot_c(swept)}
