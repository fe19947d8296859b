"""Continuing a result file without mixing in runs that were made under other settings."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

from jaxcg.bench import _csv
from jaxcg.bench._checksum import checksum
from jaxcg.bench._labels import label_for
from jaxcg.bench._problem import Problem
from jaxcg.bench._run import Case, Run


def _inputs(problem: Problem) -> tuple[Any, ...]:
    bounds = problem.bounds
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    return (problem.x0, problem.args) if bounds is None else (problem.x0, problem.args, sides)


class Setups(NamedTuple):
    """Checksums of a comparison. A letter before each keeps a spreadsheet from seeing a number."""

    protocol: str
    methods: dict[str, str]
    starts: dict[Case, str]

    @classmethod
    def of(cls, protocol: Any, methods: Mapping[str, Any], cases: Mapping[Case, Problem]) -> Self:
        return cls(
            f"p{checksum(protocol)}",
            {label: f"m{checksum(options)}" for label, options in methods.items()},
            {case: f"x{checksum(_inputs(p))}" for case, p in cases.items()},
        )

    def text(self, case: Case, method: str) -> str:
        """The `setup` of one run."""
        return f"{self.protocol}-{self.methods[method]}-{self.starts[case]}"

    def conflict(self, run: Run) -> str | None:
        """What has changed since a stored run was made, if anything."""
        present = {
            "protocol": self.protocol,
            "method": self.methods.get(run.method),
            "start, data or precision": self.starts.get(run.case),
        }
        stored = run.setup.split("-")
        return next((what for what, part in present.items() if part and part not in stored), None)


def _with_present_label(run: Run, setups: Setups) -> Run:
    """Older files label a method by its very name, even where `label_for` replaces that."""
    label = label_for(run.method)
    is_same = run.method not in setups.methods and setups.methods.get(label) in run.setup.split("-")
    return run._replace(method=label) if is_same else run


def resume(path: Path, setups: Setups) -> dict[tuple[Case, str], Run]:
    """The runs that the file holds, by case and method. Afterwards it can be appended to."""
    stored = _csv.read(path) if path.exists() and path.stat().st_size else []
    stored = [_with_present_label(run, setups) for run in stored]
    for run in stored:
        if what := setups.conflict(run):
            raise ValueError(
                f"{path} holds a run of {run.method!r} on {run.problem!r} whose {what} is not "
                "the present one. Use another file, or delete those rows."
            )
    _csv.prepare_to_append(path, stored)
    return {(run.case, run.method): run for run in stored}
