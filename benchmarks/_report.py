"""Tables and performance profiles from the rows of a comparison."""

import math
import statistics
from collections.abc import Collection, Iterable, Mapping, Sequence

from benchmarks._markdown import table
from benchmarks._measure import Row
from benchmarks._solvers import SOLVERS
from benchmarks._store import Store
from benchmarks._timing import platform_line
from jaxcg.bench import plot_profile

Rows = Mapping[str, Row]

# Each of jaxcg's entries, the peer that it is meant to beat, and on what.
DUELS = (
    ("auto", "cg-descent", "cost"),
    ("dai-kou", "cg-descent-0", "cost"),
    ("dai-kou-diagonal", "optax-lbfgs", "cost"),
    ("dai-kou", "scipy-lbfgsb", "cost"),
    ("auto", "scipy-lbfgsb", "cost"),
    ("auto", "scipy-lbfgsb", "warm_seconds"),
    ("auto", "optax-lbfgs", "cost"),
    ("auto", "optax-lbfgs", "warm_seconds"),
    ("auto", "optax-lbfgs", "compile_seconds"),
    ("auto", "optax-lbfgs", "memory_bytes"),
)
MEASURES = {
    "cost": "cost",
    "warm_seconds": "warm time",
    "compile_seconds": "compile time",
    "memory_bytes": "memory",
}
LOSSES_SHOWN = 8
FEW_PROBLEMS = 11  # Up to this many, every run is listed.
LARGE = 1000  # From this many variables on, memory is vectors and not scalars.


def ratios(ours: Rows, theirs: Rows, measure: str) -> dict[str, float]:
    """`ours / theirs` by problem, where both have the figure.

    Cost and warm time count only where both solve; a program's size does not depend on that.
    """
    needs_solve = measure in ("cost", "warm_seconds")
    found = {
        name: getattr(row, measure) / getattr(theirs[name], measure)
        for name, row in ours.items()
        if name in theirs and (not needs_solve or (row.solved and theirs[name].solved))
    }
    return {name: ratio for name, ratio in found.items() if not math.isnan(ratio)}


def geometric_mean(values: Iterable[float]) -> float:
    """The geometric mean of the values that are not NaN, or NaN if there is none."""
    known = [value for value in values if not math.isnan(value)]
    return statistics.geometric_mean(known) if known else math.nan


def _within(rows: Rows, names: Collection[str]) -> Rows:
    return {name: row for name, row in rows.items() if name in names}


def _solves(rows: Rows) -> str:
    return f"{sum(row.solved for row in rows.values())} of {len(rows)}"


def overview(results: Mapping[str, Rows]) -> str:
    peers = [
        solver for solver in ("cg-descent", "optax-lbfgs", "scipy-lbfgsb") if solver in results
    ]
    baseline = next(iter(peers or results))
    fastest = "optax-lbfgs" if "optax-lbfgs" in results else baseline
    lines = []
    for solver, rows in results.items():
        large = [row.memory_bytes / (8 * row.n) for row in rows.values() if row.n >= LARGE]
        lines.append(
            [
                SOLVERS[solver].label,
                _solves(rows),
                sum(row.capped for row in rows.values()),
                geometric_mean(ratios(rows, results[baseline], "cost").values()),
                geometric_mean(ratios(rows, results[fastest], "warm_seconds").values()),
                geometric_mean(row.compile_seconds for row in rows.values()),
                statistics.median(large) if large else math.nan,
            ]
        )
    header = ["solver", "solved", "hit the time cap", "cost", "warm time", "compile (s)", "vectors"]
    return (
        f"Cost is `nfev + 3 njev` relative to {SOLVERS[baseline].label}, and warm time is relative "
        f"to {SOLVERS[fastest].label}: geometric means over the problems that both solve. A run "
        "that hits the time cap counts as a failure. Vectors is the median of XLA's memory "
        "figure, the "
        f"objective's share included, over problems with {LARGE} variables or more. CG_DESCENT and "
        "SciPy call the compiled objective from Python, which their times include.\n\n"
        + table(header, lines)
    )


def duels(results: Mapping[str, Rows], parts: Mapping[str, Collection[str]]) -> str:
    """Solves and ratios for each pair of `DUELS`, on each part of the problem list."""
    lines, counted = [], set()
    for us, them, measure in DUELS:
        if us not in results or them not in results:
            continue
        pair = f"{SOLVERS[us].label} / {SOLVERS[them].label}"
        sides = [(_within(results[us], n), _within(results[them], n)) for n in parts.values()]
        if pair not in counted:
            counted.add(pair)
            lines.append([pair, "solved", *(" / ".join(map(_solves, side)) for side in sides)])
        found = [ratios(*side, measure).values() for side in sides]
        cells = [f"{geometric_mean(each):.3f} ({len(each)})" if each else "–" for each in found]
        lines.append([pair, MEASURES[measure], *cells])
    return table(["pair", "measure", *parts], lines) if lines else ""


def losses(results: Mapping[str, Rows], us: str, them: str, measure: str) -> str:
    """The problems that only the peer solves, and those where it is furthest ahead."""
    ours, theirs = results[us], results[them]
    shared = sorted(ours.keys() & theirs.keys())
    lost = [name for name in shared if theirs[name].solved and not ours[name].solved]
    won = [name for name in shared if ours[name].solved and not theirs[name].solved]
    behind = {name: ratio for name, ratio in ratios(ours, theirs, measure).items() if ratio > 1}
    worst = sorted(behind, key=behind.__getitem__, reverse=True)[:LOSSES_SHOWN]
    lines = [
        [
            name,
            ours[name].n,
            *(getattr(rows[name], measure) for rows in (ours, theirs)),
            behind[name],
        ]
        for name in worst
    ]
    unit = " (s)" if measure.endswith("seconds") else ""
    header = ["problem", "n", SOLVERS[us].label + unit, SOLVERS[them].label + unit, "ratio"]
    return (
        f"### {SOLVERS[us].label} against {SOLVERS[them].label}: {MEASURES[measure]}\n\n"
        f"Only the peer solves: {', '.join(lost) or 'none'}. "
        f"Only jaxcg solves: {', '.join(won) or 'none'}. "
        f"Where both do, the peer is ahead on {len(behind)}."
        + (f"\n\n{table(header, lines)}" if lines else "")
    )


def every_run(results: Mapping[str, Rows], names: Sequence[str]) -> str:
    header = ["problem", "n", "solver", "solved", "nfev", "njev", "value", "warm (ms)"]
    lines = [
        [
            *(name, row.n, SOLVERS[solver].label, "yes" if row.solved else "no"),
            *(row.nfev, row.njev, f"{row.value:.6g}", 1e3 * row.warm_seconds, row.compile_seconds),
        ]
        for name in names
        for solver, rows in results.items()
        if (row := rows.get(name))
    ]
    return table([*header, "compile (s)"], lines)


def profile_costs(results: Mapping[str, Rows], measure: str) -> dict[str, dict[str, float]]:
    """The input of a profile: solvers that have the figure, on the problems that they all ran."""
    measured = {
        solver: rows
        for solver, rows in results.items()
        if not any(row.solved and math.isnan(getattr(row, measure)) for row in rows.values())
        and any(row.solved for row in rows.values())
    }
    names = {name for rows in measured.values() for name in rows}
    shared = [name for name in names if all(name in rows for rows in measured.values())]
    return {
        SOLVERS[solver].label: {
            name: getattr(rows[name], measure) if rows[name].solved else math.inf for name in shared
        }
        for solver, rows in measured.items()
        if shared
    }


def _draw(results: Mapping[str, Rows], store: Store) -> list[str]:
    from matplotlib.figure import Figure

    links = []
    for measure, title in (("cost", "nfev + 3 njev"), ("warm_seconds", "Warm time")):
        path = store.folder / f"profile-{MEASURES[measure].replace(' ', '-')}.png"
        path.unlink(missing_ok=True)
        costs = profile_costs(results, measure)
        if len(costs) > 1:
            count = len(next(iter(costs.values())))
            figure = Figure(figsize=(7.5, 4), layout="constrained")
            ax = figure.subplots()
            plot_profile(
                costs,
                ax=ax,
                title=f"{title}, {count} problems",
                max_factor=32,
                measure=MEASURES[measure],
            )
            figure.savefig(path, dpi=100)
            links.append(f"![Performance profile: {title}]({path.name})")
    return links


def write_report(store: Store, names: Sequence[str], tuning: Collection[str]) -> str:
    """Save the report on `names` and its pictures beside the rows, and return its text."""
    results = {solver: _within(store.read(solver), names) for solver in SOLVERS}
    results = {solver: rows for solver, rows in results.items() if rows}
    if not results:
        raise SystemExit(f"{store.folder} has no rows for these problems: run without --report.")
    few = len(names) <= FEW_PROBLEMS
    parts: dict[str, Collection[str]] = {"all": names}
    if not few:
        parts |= {"tuning half": tuning, "other half": set(names) - set(tuning)}
    sections = [f"# {store.folder.name}", platform_line(), overview(results)]
    if pairs := duels(results, parts):
        sections += [
            "## Head to head",
            "Geometric means, and how many problems each covers.",
            pairs,
        ]
        sections.append("## Where jaxcg loses")
        sections += [
            losses(results, us, them, measure)
            for us, them, measure in DUELS
            if us in results and them in results and measure in ("cost", "warm_seconds")
        ]
    if few:
        sections += ["## Every run", every_run(results, names)]
    text = "\n\n".join([*sections, *_draw(results, store)]) + "\n"
    (store.folder / "report.md").write_text(text)
    return text
