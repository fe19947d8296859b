"""Li and Zhao (2011): does max(PRP, WYL) beat PRP and WYL, and solve about 99%?"""

from matplotlib.figure import Figure

from benchmarks.papers import _claims, _study
from benchmarks.papers._study import BySearch, Study, show
from jaxcg import bench, linesearch

METHODS = {name: name for name in ("prp-wyl", "prp", "wyl")}
STATED = {"first Wolfe": linesearch.wolfe(c1=0.01, c2=0.1, first_acceptable=True)}


def compare(study: Study) -> BySearch:
    problems = study.andrei(500, 1000, 5000)
    return study.run_searches("li-zhao", METHODS, STATED, problems, "li-zhao")


def evaluations(run: bench.Run) -> int:
    """The paper's measure: values and gradients together."""
    return run.nfev + run.njev


def verdicts(results: BySearch) -> str:
    return _claims.verdicts(results, "prp-wyl", ["prp", "wyl"], evaluations)


def failures(results: bench.Results) -> str:
    """The functions that some method fails on from a standard start."""
    standard = results.where(start=0)
    failed = {run.problem for run in standard if not run.solved}
    return standard.where(problem=failed).table(evaluations) if failed else "None."


def far_from_stationary(results: bench.Results) -> str:
    """How often the factor `1 + |f|` in the paper's test lets a large gradient pass."""
    solved = results.where(start=0, method="prp-wyl", solved=True)
    large = sum(run.grad_norm > 1 for run in solved)
    return f"{large} of the hybrid's {len(solved)} successes have ‖g‖ > 1."


def plot_profiles(results: BySearch) -> Figure:
    return _study.plot_profiles(results, evaluations, "nfev + njev", max_factor=8)


def report(study: Study) -> dict[str, Figure]:
    results = compare(study)
    show("Problems solved", _claims.solved(results))
    show("Does the hybrid need fewer values and gradients?", verdicts(results))
    for search, part in results.items():
        show(f"Failures, {search}. {far_from_stationary(part)}", failures(part))
    return {"li-zhao": plot_profiles(results)}
