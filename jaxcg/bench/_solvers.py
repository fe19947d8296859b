"""jaxcg and its peers behind one interface, each stopped by the protocol's test."""

import functools
import importlib.util
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxcg
from jaxcg._base import _checks
from jaxcg.bench import _peers
from jaxcg.bench._families import Options
from jaxcg.bench._judge import Judge, flatten
from jaxcg.bench._problem import Problem
from jaxcg.bench._programs import Program
from jaxcg.bench._protocol import Protocol
from jaxcg.bench._restarts import MOST_RECORDED

_ON_HOST: dict[str, Callable[..., np.ndarray]] = {
    "scipy-cg": _peers.scipy_cg,
    "scipy-lbfgsb": _peers.scipy_lbfgsb,
    "cg-descent": _peers.cg_descent,
}
PEERS = (*_ON_HOST, "optax-lbfgs")


class Outcome(NamedTuple):
    """Where a solver ended, and what it spent. A peer has no status and no history."""

    x: Any
    nit: Any
    nfev: Any
    njev: Any
    status: Any = None
    history: Any = None


# It takes a problem of one program, the judge of that problem, and a budget of gradients. A budget
# of zero only compiles it.
Solver = Callable[[Problem, Judge, int], Outcome]


def peer_name(method: Any) -> str | None:
    """The peer that `method` names, if any."""
    name = _checks.spelling(method) if isinstance(method, str) else None
    return name if name in PEERS else None


def check_peer(name: str, options: Options, problems: Iterable[Problem]) -> None:
    """Find out before a long comparison that a peer cannot take part."""
    if len(options) > 1:
        raise ValueError(f"{name} runs with its own search and defaults, so it takes no options.")
    for problem in problems:
        if problem.bounds is not None and name != "scipy-lbfgsb":
            raise ValueError(
                f"{problem.name!r} has bounds, which {name} does not take. Only scipy-lbfgsb does."
            )
        if any(map(jnp.iscomplexobj, jax.tree.leaves(problem.x0))):
            raise ValueError(f"{problem.name!r} has complex variables, which {name} does not take.")
    if name == "cg-descent" and importlib.util.find_spec("pycgdescent") is None:
        raise ImportError("cg-descent needs the package pycgdescent: pip install pycgdescent.")


def make_solver(options: Options, program: Program, protocol: Protocol) -> Solver:
    """The solver for a method's keywords."""
    name = peer_name(options["method"])
    if name is None:
        return functools.partial(_minimize, options, program, protocol)
    if name in _ON_HOST:
        return _on_host(_ON_HOST[name], program, protocol)
    return _optax_lbfgs(program, protocol)


def _minimize(
    options: Options,
    program: Program,
    protocol: Protocol,
    problem: Problem,
    judge: Judge,
    max_grads: int,
) -> Outcome:
    result = jaxcg.minimize(
        program.fun,
        problem.x0,
        program.args[problem],
        bounds=problem.bounds,
        gtol=judge.gtol,
        norm=protocol.norm,
        relative=protocol.relative,
        max_iter=max_grads,  # No iteration is without a gradient, so this never cuts in early.
        history=min(int(protocol.max_grads), MOST_RECORDED),
        **options,
    )
    return Outcome._make(getattr(result, field, None) for field in Outcome._fields)


def _flat_objective(program: Program) -> tuple[Callable[..., jax.Array], Callable[..., Any]]:
    """The objective of one flat vector, and the way from that vector to the user's variables."""
    flat, unravel = ravel_pytree(next(iter(program.args)).x0)

    def restore(x: Any) -> Any:
        return unravel(x.astype(flat.dtype))

    return lambda x, args: program.fun(restore(x), *args).reshape(()), restore


def _on_host(peer: Callable[..., np.ndarray], program: Program, protocol: Protocol) -> Solver:
    fun, restore = _flat_objective(program)
    functions = jax.jit(fun), jax.jit(jax.value_and_grad(fun))

    @np.errstate(all="ignore")  # A peer works in float64, and its steps can overflow float32.
    def solve(problem: Problem, judge: Judge, max_grads: int) -> Outcome:
        def has_passed() -> bool:
            if counter.latest is None:
                return False
            x, value, gradient = counter.latest
            return judge.passes(float(value), judge.norm(x, gradient))

        args, x0 = jax.device_put(program.args[problem]), flatten(problem.x0).astype(np.float64)
        value, value_and_grad = (functools.partial(f, args=args) for f in functions)
        counter = _peers.Counter(value, value_and_grad, has_passed, max_grads)
        if max_grads == 0:
            jax.block_until_ready((value(x0), value_and_grad(x0), restore(x0)))
        if max_grads == 0 or judge.passes_at_start:
            return Outcome(problem.x0, 0, 1, 1)
        # The peer's own test must imply the protocol's, which the counter applies in any case.
        if judge.box is None:
            x = peer(counter, x0, judge.gtol / (math.sqrt(x0.size) if protocol.norm == 2 else 1))
        else:
            x = peer(counter, x0, 0.0, bounds=judge.box)
        return Outcome(restore(x), counter.nit, counter.nfev, counter.njev)

    return solve


def _optax_lbfgs(program: Program, protocol: Protocol) -> Solver:
    fun, restore = _flat_objective(program)

    @jax.jit
    def compiled(x0: Any, args: Any, gtol: Any, max_grads: Any) -> Outcome:
        def unfinished(run: _peers.Lbfgs) -> jax.Array:
            allowed = gtol * (1 + abs(run.value) if protocol.relative else 1)
            # A NaN gradient ends the run too, since this solver does not recover from one.
            large = jnp.linalg.norm(run.grad, protocol.norm) > allowed
            return large & (run.evaluations < max_grads)

        flat = ravel_pytree(x0)[0]
        with jax.numpy_dtype_promotion("standard"):  # optax mixes types of integers.
            run = _peers.lbfgs_while(unfinished, lambda x: fun(x, args).astype(flat.dtype), flat)
        return Outcome(restore(run.x), run.nit, run.evaluations, run.evaluations)

    return lambda problem, judge, max_grads: compiled(
        problem.x0, program.args[problem], judge.gtol, max_grads
    )
