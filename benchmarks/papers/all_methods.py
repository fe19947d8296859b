"""Every method with its own line search, and three methods with every search."""

from matplotlib.figure import Figure

from benchmarks.papers._study import Study, show
from jaxcg import linesearch, methods

SIZE = 1000
CROSSED = ("prp+", "hs-cd", "dai-kou")


def report(study: Study) -> dict[str, Figure]:
    crossed = {
        f"{method}, {search}": {"method": method, "line_search": search}
        for method in CROSSED
        for search in linesearch.NAMES
    }
    own = {name: name for name in ("auto", *methods.NAMES)}
    results = study.run("all-methods", own | crossed, study.andrei(SIZE), "cutest")
    show("Each method with its own search", results.where(method=own).summary(baseline="prp+"))
    show("Each search", results.where(method=crossed).summary(baseline="prp+, strong-wolfe"))
    return {}
