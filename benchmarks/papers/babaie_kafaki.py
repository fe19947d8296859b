"""Babaie-Kafaki and Ghanbari: does the switch to HS beat Hager-Zhang, and does it help Dai-Kou?

Both directions are `−Q g` with `Q = I − s yᵀ/s·y + theta (y·y) s sᵀ/(s·y)²`: Hager-Zhang has
`theta = 2`, Dai-Kou 1, and Hestenes-Stiefel 0.
"""

import math

import numpy as np
from matplotlib.figure import Figure

from benchmarks.papers import _claims, _study
from benchmarks.papers._study import BySearch, Study, panels, plot_sweep, show
from jaxcg import bench, linesearch, methods

SMALL = 50  # The most variables of a problem in the sweep.
LARGE = 5000  # The commonest large size.
_QUICK = ("BEALE", "DENSCHNA", "ROSENBR")

HZ_SWEEP = {tau: f"AHZ {tau}" for tau in (5, 20, 70, 150)}  # The paper tried 5 to 150.
DK_SWEEP = {tau: f"ADK {tau}" for tau in (10, 40, 140, 300)}  # The same condition numbers.

# A threshold that is never reached gives the untruncated β, which is the paper's equation (6).
METHODS = {
    "HZ": methods.adaptive_hager_zhang(math.inf),
    **{label: methods.adaptive_hager_zhang(tau) for tau, label in HZ_SWEEP.items()},
    "DK": methods.adaptive_dai_kou(math.inf),
    **{label: methods.adaptive_dai_kou(tau) for tau, label in DK_SWEEP.items()},
}
CHOSEN = ("HZ", "AHZ 70", "DK", "ADK 140")
# The conditions and constants of Algorithm 851, with its one probe.
STATED = {"first Hager-Zhang": linesearch.hager_zhang(first_acceptable=True)}


def singular_values(a: np.ndarray, theta: float) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest singular value of `Q`, for `a = (s·s)(y·y) / (s·y)²`.

    Off the plane of `s` and `y`, `Q` is the identity. In it, with the first axis along `s`, it is
    `[[theta a, −√(a − 1)], [0, 1]]`. So the two values have the product `theta a`, and their
    squares the sum `theta² a² + a`.
    """
    total, difference = (np.sqrt(a * (theta**2 * a + 1 + 2 * sign * theta)) for sign in (1, -1))
    greatest = (total + difference) / 2
    return theta * a / greatest, greatest


def condition_number(a: np.ndarray, theta: float) -> np.ndarray:
    least, greatest = singular_values(a, theta)
    return greatest / least


def sweep(study: Study) -> BySearch:
    """Every threshold on the small problems, from all starts."""
    small = [p for p in bench.cutest(_QUICK if study.quick else None) if p.n <= SMALL]
    problems = study.perturbed(small)
    return study.run_searches("babaie-kafaki-sweep", METHODS, STATED, problems, "babaie-kafaki")


def compare(study: Study, swept: BySearch) -> BySearch:
    """The chosen thresholds on the small problems, and from the standard starts on the large."""
    small = {search: results.where(method=CHOSEN) for search, results in swept.items()}
    if study.quick:
        return small
    chosen = {label: METHODS[label] for label in CHOSEN}
    problems = [p for p in bench.cutest() if p.n == LARGE]
    large = study.run_searches("babaie-kafaki", chosen, STATED, problems, "babaie-kafaki")
    return {search: bench.Results([*small[search], *large[search]]) for search in small}


def verdicts(results: BySearch, method: str = "AHZ 70", rival: str = "HZ") -> str:
    return _claims.verdicts(results, method, [rival], "cost")


def plot_profiles(results: BySearch) -> Figure:
    pair = {search: part.where(method=CHOSEN[:2]) for search, part in results.items()}
    return _study.plot_profiles(pair, "cost", "nfev + 3 njev", max_factor=8)


def plot_tau(results: BySearch) -> Figure:
    figure, (left, right) = panels(2)
    right.sharey(left)
    plot_sweep(left, results, HZ_SWEEP, "HZ")
    plot_sweep(right, results, DK_SWEEP, "DK")
    left.set(xlabel="tau", title="adaptive Hager-Zhang")
    right.set(xlabel="tau", title="adaptive Dai-Kou")
    return figure


def report(study: Study) -> dict[str, Figure]:
    swept = sweep(study)
    results = compare(study, swept)
    show("Problems solved", _claims.solved(results))
    for rival, method in (CHOSEN[:2], CHOSEN[2:]):
        show(f"Does {method} cost less than {rival}?", verdicts(results, method, rival))
    return {"babaie-kafaki": plot_profiles(results), "babaie-kafaki-tau": plot_tau(swept)}
