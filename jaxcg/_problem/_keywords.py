"""Messages for keywords that do not exist, above all those that other libraries have."""

import functools
from collections.abc import Callable, Collection, Iterable
from typing import ParamSpec, TypeVar

from jaxcg._base import _checks, _signature

P = ParamSpec("P")
T = TypeVar("T")

# Those of SciPy, JAXopt, Optimistix and optax, each with ours.
_OURS = {
    **dict.fromkeys(("tol", "atol", "rtol", "pgtol"), "gtol"),
    **dict.fromkeys(("maxiter", "max_steps"), "max_iter"),
    **dict.fromkeys(("maxfun", "maxfev"), "max_evals"),
    **dict.fromkeys(("maxcor", "history_size", "memory_size"), "memory"),
    **dict.fromkeys(("disp", "verbose"), "progress"),
    **dict.fromkeys(("value_and_grad", "grad", "fprime"), "jac"),
    **dict.fromkeys(("linesearch", "maxls"), "line_search"),
    **dict.fromkeys(("lower", "upper", "lb", "ub"), "bounds"),
    **dict.fromkeys(("maxtime", "time_limit", "timeout"), "max_time"),
    "return_all": "history",
}
_CURES = {
    "options": "Pass each option as a keyword of its own, such as gtol=1e-6 or max_iter=100.",
    "constraints": (
        "The only constraints are bounds=(lower, upper), and manifold= for unit vectors and "
        "orthonormal columns. Add a penalty for others."
    ),
    "manifold": "Only minimize, minimize_batch and Solver take one. Normalise x in your function.",
    "hess": "No Hessian is used. If you can approximate its inverse, pass a preconditioner.",
    "hessp": "No Hessian is used. If you can approximate its inverse, pass a preconditioner.",
    "xtol": (
        "No test looks at the length of a step, which is short on any plateau too. ftol bounds the "
        "share of |f| that is left to gain, in any units; gtol bounds the gradient."
    ),
    "max_time": "Only minimize and Solver.run take it. Elsewhere, use max_iter or max_evals.",
    "implicit_diff": "The solution of minimize can always be differentiated.",
    "args": "For further arguments of the objective, pass them to init and to step, or to update.",
}


def check(caller: str, given: Iterable[str], valid: Collection[str]) -> None:
    """Raise an error with the cure for the first keyword that `caller` does not take."""
    for name in given:
        if name in valid:
            continue
        ours = _OURS[name] if _OURS.get(name) in valid else _checks.closest(name, valid)
        cure = f"Did you mean {ours!r}?" if ours else f"It takes {', '.join(valid)}."
        raise TypeError(f"{caller} has no keyword {name!r}. {_CURES.get(name, cure)}")


def of(function: Callable[..., object]) -> list[str]:
    return [p.name for p in _signature.parameters(function) if p.kind is not p.VAR_KEYWORD]


def checked(function: Callable[P, T]) -> Callable[P, T]:
    """The same function, with `check` in place of Python's own message."""
    valid = of(function)

    @functools.wraps(function)
    def call(*args: P.args, **keywords: P.kwargs) -> T:
        check(function.__name__, keywords, valid)
        return function(*args, **keywords)

    return call
