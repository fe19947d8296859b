"""Li and Zhao (2011): does max(PRP, WYL) beat PRP and WYL, and solve about 99%?"""

from matplotlib.figure import Figure

from benchmarks.papers._study import Study, panels, show
from jaxcg import bench


def compare(study: Study) -> bench.Results:
    problems = study.andrei(500, 1000, 5000)
    return study.run("li-zhao", ["prp-wyl", "prp", "wyl"], problems, "li-zhao")


def evaluations(run: bench.Run) -> int:
    """The paper's measure: values and gradients together."""
    return run.nfev + run.njev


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


def plot_profiles(results: bench.Results) -> Figure:
    figure, axes = panels(2)
    parts = {"standard starts": results.where(start=0), "all starts": results}
    for ax, (title, part) in zip(axes, parts.items(), strict=True):
        part.plot_profile(evaluations, ax=ax, max_factor=8, title=f"nfev + njev, {title}")
    return figure


def report(study: Study) -> dict[str, Figure]:
    results = compare(study)
    show("Values and gradients", results.summary(evaluations))
    show("Failures", failures(results))
    print(far_from_stationary(results))
    return {"li-zhao": plot_profiles(results)}
