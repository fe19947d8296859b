"""The command line: `python -m jaxcg.bench run` and `python -m jaxcg.bench report`."""

import argparse
import dataclasses
import inspect
import runpy
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax

import jaxcg
from jaxcg._base import _checks
from jaxcg.bench._andrei import andrei
from jaxcg.bench._cutest import cutest, cutest_bounded
from jaxcg.bench._extra import require
from jaxcg.bench._labels import is_solver_name, label_for, named_method
from jaxcg.bench._problem import Problem, perturbed, select
from jaxcg.bench._protocol import PROTOCOLS
from jaxcg.bench._restarts import RestartWarning, complaints
from jaxcg.bench._results import MEASURES, Results, load
from jaxcg.bench._runner import run
from jaxcg.bench._sharee_khatab import sharee_khatab
from jaxcg.bench._solvers import PEERS

_SIZED_SETS: dict[str, Callable[..., list[Problem]]] = {
    "andrei": andrei,
    "sharee-khatab": sharee_khatab,
}
_CUTEST_SETS = {"cutest": cutest, "cutest-bounded": cutest_bounded}
_SET_NAMES = ", ".join([*_CUTEST_SETS, *_SIZED_SETS])
_METHOD_FORMS = "auto, prp+, gdshs:c=2, FILE.py:NAME"
_FLAGS = {"0": False, "1": True, "false": False, "true": True}
_INTERRUPTED = 130  # What a shell reports after Ctrl-C.


def main(argv: Sequence[str] | None = None) -> int:
    """Carry out a command, and return the exit status."""
    options = _parser().parse_args(argv)
    try:
        if options.command == "run":
            require("tqdm")
        _check_picture(options.plot)
        _report(_run(options) if options.command == "run" else load(options.file), options)
    except (ValueError, TypeError, OSError, ImportError) as error:
        print(f"error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        return _INTERRUPTED
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m jaxcg.bench", description="Compare CG methods.")
    commands = parser.add_subparsers(dest="command", required=True)

    running = commands.add_parser("run", help="run methods over a problem set, or resume")
    add = running.add_argument
    add("methods", nargs="+", metavar="METHOD", help=f"{_METHOD_FORMS}, {', '.join(PEERS)}")
    add("-o", "--output", default="results.csv", metavar="CSV", help="default: %(default)s")
    add("--set", default="cutest", help=f"{_SET_NAMES} or FILE.py:NAME; default: cutest")
    add("--problems", nargs="+", metavar="NAME", help="only these problems of the set")
    add("--n", nargs="+", type=int, help="numbers of variables, for andrei and sharee-khatab")
    add("--slow", action="store_true", help="with the slow problems of a CUTEst set")
    add("--perturbed", type=int, default=0, metavar="K", help="K further starts for each problem")
    add("--protocol", choices=PROTOCOLS, default="cutest", help="default: %(default)s")
    add("--gtol", type=float, help="instead of the protocol's tolerance")
    add("--max-grads", type=int, metavar="K", help="instead of the protocol's budget")
    add("--line-search", metavar="NAME", help="such as armijo or wolfe:c2=0.1,first_acceptable=1")
    add("--float32", action="store_true", help="instead of float64; set --gtol to match")
    add("--quiet", action="store_true", help="no progress bar")

    reporting = commands.add_parser("report", help="print tables and draw profiles from a file")
    reporting.add_argument("file", metavar="CSV")

    for command in (running, reporting):
        add = command.add_argument
        add("--measure", choices=MEASURES, default="cost", help="default: cost, nfev + 3 njev")
        add("--baseline", metavar="METHOD", help="the method to compare with; default: the first")
        add("--table", action="store_true", help="also print a row for each problem")
        add("--plot", metavar="PICTURE", help="draw the profile: a .png, .svg or .pdf file")
    return parser


def _run(options: argparse.Namespace) -> Results:
    changes = {name: getattr(options, name) for name in ("gtol", "max_grads", "line_search")}
    changes = {name: value for name, value in changes.items() if value is not None}
    name = " ".join([options.protocol, *(f"{key}={value}" for key, value in changes.items())])
    if ":" in changes.get("line_search", ""):
        changes["line_search"] = _line_search(changes["line_search"])
    protocol = dataclasses.replace(PROTOCOLS[options.protocol], name=name, **changes)
    # The report has the same warnings, below its table.
    quietly = warnings.catch_warnings(action="ignore", category=RestartWarning)
    with jax.enable_x64(not options.float32), quietly:
        return run(
            {label_for(text): _method(text) for text in options.methods},
            perturbed(_problems(options), options.perturbed),
            protocol if changes else options.protocol,
            path=options.output,
            progress=not options.quiet,
        )


def _method(text: str) -> Any:
    """`NAME`, `NAME:PARAMETER=NUMBER,...` or `FILE.py:NAME`."""
    if ".py:" in text:
        return _from_file(text)
    name, colon, _ = text.partition(":")
    if not colon:
        return name if is_solver_name(name) else named_method(name)
    return _with_constants(jaxcg.methods, jaxcg.methods.get(name).name, text)


def _line_search(text: str) -> Any:
    name = _checks.spelling(text.partition(":")[0])
    jaxcg.linesearch.get(name)  # It refuses an unknown name.
    return _with_constants(jaxcg.linesearch, name, text)


def _with_constants(module: Any, name: str, text: str) -> Any:
    """Call the function `name` with what follows the colon. A flag is written as 0 or 1."""
    factory = getattr(module, name.replace("-", "_").replace("+", "_plus"))
    accepted = inspect.signature(factory).parameters
    try:
        pairs = (setting.split("=") for setting in text.partition(":")[2].split(","))
        constants = {
            key: _FLAGS[value.lower()] if isinstance(accepted[key].default, bool) else float(value)
            for key, value in pairs
        }
    except (KeyError, ValueError):
        raise ValueError(
            f"Cannot read {text!r}. Write NAME:PARAMETER=NUMBER; parameters of {name}: "
            f"{', '.join(accepted) or 'none'}."
        ) from None
    return factory(**constants)


def _problems(options: argparse.Namespace) -> list[Problem]:
    if options.n and options.set not in _SIZED_SETS:
        raise ValueError(
            f"--n is for --set {' and '.join(_SIZED_SETS)}; the others fix their sizes."
        )
    if options.slow and options.set not in _CUTEST_SETS:
        raise ValueError("--slow is for --set cutest and cutest-bounded.")
    if options.set in _CUTEST_SETS:
        return _CUTEST_SETS[options.set](options.problems, options.slow)
    if options.set in _SIZED_SETS:
        return _SIZED_SETS[options.set](*[options.n] if options.n else [], names=options.problems)
    if ".py:" not in options.set:
        raise ValueError(f"--set must be {_SET_NAMES} or FILE.py:NAME; not {options.set!r}.")
    problems = _from_file(options.set)
    if not (isinstance(problems, list | tuple) and all(isinstance(p, Problem) for p in problems)):
        raise TypeError(f"{options.set} must be a list of bench.Problem.")
    known = [problem.name for problem in problems]
    wanted = select(options.problems or known, known, options.set)
    return [problem for problem in problems if problem.name in wanted]


def _from_file(text: str) -> Any:
    """Run a Python file, and return one of the things that it defines."""
    path, _, name = text.rpartition(":")
    defined = runpy.run_path(path)
    if name not in defined:
        raise ValueError(f"{path} does not define {name!r}.")
    return defined[name]


def _check_picture(path: str | None) -> None:
    """Find out now, and not after a long run, that the picture cannot be drawn."""
    if path is not None:
        require("matplotlib")
        if Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
            raise ValueError(f"--plot needs a .png, .svg or .pdf file, not {path!r}.")
        Path(path).parent.mkdir(parents=True, exist_ok=True)


def _report(results: Results, options: argparse.Namespace) -> None:
    if options.table:
        print(results.table(options.measure), end="\n\n")
    print(results.summary(options.measure, options.baseline))
    for message in complaints(results):
        print(f"warning: {message}", file=sys.stderr)
    if options.plot:
        figure = require("matplotlib.figure").Figure(figsize=(6, 3.8), layout="constrained")
        results.plot_profile(options.measure, ax=figure.subplots())
        figure.savefig(options.plot, dpi=150)
