"""The methods of a comparison, from the forms in which a user gives them to labelled keywords."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jaxcg
from jaxcg._base import _checks
from jaxcg.bench._families import Options
from jaxcg.bench._run import check_name
from jaxcg.bench._solvers import PEERS, peer_name

_METHOD_OPTIONS = ("method", "line_search", "restart", "memory", "preconditioner")


def is_solver_name(name: str) -> bool:
    """Whether this names a solver that is no formula for β."""
    return _checks.spelling(name) in ("auto", *jaxcg.methods._LBFGS, *PEERS)


def label_for(name: str) -> str:
    """The label of a method that is given by name.

    `minimize` takes "L-BFGS-B" for its own L-BFGS, which in a table would pass for SciPy's.
    """
    spelt = _checks.spelling(name)
    return "jaxcg-lbfgs" if spelt in jaxcg.methods._LBFGS and spelt.endswith("b") else name


def named_method(name: str) -> jaxcg.methods.Method:
    """The formula of this name. The message for an unknown one lists the peers too."""
    try:
        return jaxcg.methods.get(name)
    except ValueError as error:
        error.add_note(f"The workbench also has the peers {', '.join(PEERS)}.")
        raise


def labelled(methods: Any) -> dict[str, Options]:
    """Each method's keywords for `minimize`, by its label."""
    if not isinstance(methods, Mapping):
        single = isinstance(methods, str) or hasattr(methods, "name") or callable(methods)
        methods = dict(_named([methods] if single else list(methods)))
    if not methods:
        raise ValueError("There are no methods to run.")
    entries = {}
    for label, entry in methods.items():
        check_name(label, "A method's label")
        options = dict(entry) if isinstance(entry, Mapping) else {"method": entry}
        if unknown := [name for name in options if name not in _METHOD_OPTIONS]:
            raise ValueError(
                f"{label!r} sets {unknown[0]!r}, but a method may set only "
                f"{', '.join(_METHOD_OPTIONS)}. When to stop is for the protocol to say."
            )
        method = options.get("method", "auto")
        if isinstance(method, str) and not is_solver_name(method):
            named_method(method)
        entries[label] = options | {"method": peer_name(method) or method}
    return entries


def _named(methods: Sequence[Any]) -> Iterator[tuple[str, Any]]:
    labels = set()
    for method in methods:
        if isinstance(method, Mapping):
            raise TypeError("A method with options needs a label: pass {label: options, ...}.")
        label = label_for(method) if isinstance(method, str) else jaxcg.methods.get(method).name
        if label in labels:
            raise ValueError(f"Two methods are called {label!r}. Pass {{label: method, ...}}.")
        labels.add(label)
        yield label, method
