"""jaxcg and its peers behind one interface, with one stopping test and one way of counting.

Every solver stops once `max|g| <= gtol`, or when its budget is spent. `nfev` counts the values
computed and `njev` the gradients; a joint evaluation adds one to each. Peers keep their own
defaults, except that every other stopping test is switched off. Those that the workbench also has
come from `jaxcg.bench._peers`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import jaxcg
from jaxcg.bench._peers import (
    MAX_GRADIENTS,
    Counter,
    Lbfgs,
    Objective,
    cg_descent,
    lbfgs_init,
    lbfgs_step,
    lbfgs_while,
    scipy_cg,
    scipy_lbfgsb,
)

__all__ = ["Counter", "lbfgs_init", "lbfgs_step"]  # The other benchmarks take them from here.


class Outcome(NamedTuple):
    """Where a solver ended, and what it spent."""

    x: Any
    nfev: Any
    njev: Any


def max_norm(tree: Any) -> jax.Array:
    """The largest entry of a pytree in magnitude; NaN if any entry is."""
    return functools.reduce(jnp.maximum, [jnp.max(jnp.abs(a)) for a in jax.tree.leaves(tree)])


def projected(grad: Any, x: Any, bounds: Any) -> Any:
    """The gradient of a vector, with zero where it pushes a variable out of its bounds."""
    if bounds is None:
        return grad
    lower, upper = bounds
    held = ((x <= lower) & (grad >= 0)) | ((x >= upper) & (grad <= 0)) | (lower == upper)
    return jnp.where(held, 0, grad)


def _unfinished(grad: Any, gtol: Any, nfev: Any, njev: Any, max_values: Any) -> jax.Array:
    # A NaN gradient ends the run too: none of these solvers recovers from one.
    return (max_norm(grad) > gtol) & (njev < MAX_GRADIENTS) & (nfev < max_values)


# Solvers that are compiled whole: (fun, x0, gtol, max_values) -> Outcome. The bound on values is
# how a time cap reaches a loop that cannot read a clock. Some also take `bounds`.


def jaxcg_minimize(
    method: str, fun: Objective, x0: Any, gtol: Any, max_values: Any, **options: Any
) -> Outcome:
    result = jaxcg.minimize(
        fun, x0, method=method, gtol=gtol, max_iter=MAX_GRADIENTS, max_evals=max_values, **options
    )
    return Outcome(result.x, result.nfev, result.njev)


def optax_lbfgs(fun: Objective, x0: Any, gtol: Any, max_values: Any) -> Outcome:
    def unfinished(run: Lbfgs) -> jax.Array:
        return _unfinished(run.grad, gtol, run.evaluations, run.evaluations, max_values)

    run = lbfgs_while(unfinished, fun, x0)
    return Outcome(run.x, run.evaluations, run.evaluations)


def jaxopt_cg(fun: Objective, x0: Any, gtol: Any, max_values: Any) -> Outcome:
    import jaxopt

    solver = jaxopt.NonlinearCG(fun, implicit_diff=False)

    def unfinished(step: Any) -> jax.Array:
        state = step.state
        return _unfinished(state.grad, gtol, state.num_fun_eval, state.num_grad_eval, max_values)

    x, state = jax.lax.while_loop(
        unfinished, lambda step: solver.update(*step), jaxopt.OptStep(x0, solver.init_state(x0))
    )
    return Outcome(x, state.num_fun_eval, state.num_grad_eval)


def jaxopt_lbfgsb(fun: Objective, x0: Any, gtol: Any, max_values: Any, bounds: Any) -> Outcome:
    import jaxopt

    solver, x0 = jaxopt.LBFGSB(fun, implicit_diff=False), jnp.clip(x0, *bounds)

    def unfinished(step: Any) -> jax.Array:
        state, grad = step.state, projected(step.state.grad, step.params, bounds)
        return _unfinished(grad, gtol, state.num_fun_eval, state.num_grad_eval, max_values)

    first = jaxopt.OptStep(x0, solver.init_state(x0, bounds))
    x, state = jax.lax.while_loop(unfinished, lambda step: solver.update(*step, bounds), first)
    return Outcome(x, state.num_fun_eval, state.num_grad_eval)


def optimistix_cg(fun: Objective, x0: Any, gtol: Any, max_values: Any) -> Outcome:
    """Each of its steps computes one value, and the gradient only if the trial is accepted."""
    import equinox
    import optimistix

    solver = optimistix.NonlinearCG(rtol=0.0, atol=0.0)
    fixed = {"fn": lambda x, _: (fun(x), None), "args": None, "options": {}, "tags": frozenset()}
    first = solver.init(y=x0, f_struct=jax.eval_shape(fun, x0), aux_struct=None, **fixed)
    arrays, static = equinox.partition(first, equinox.is_array)

    def unfinished(carry: Any) -> jax.Array:
        (_, nfev, njev), state, idle = carry
        going = _unfinished(state.f_info.grad, gtol, nfev, njev, max_values)
        # An accepted step of no length resets the direction; a second one repeats for ever.
        return (nfev == 0) | (going & (idle < 3))

    def step(carry: Any) -> Any:
        (x0, nfev, njev), state, idle = carry
        x, state, _ = solver.step(y=x0, state=equinox.combine(state, static), **fixed)
        accepted = state.search_state.step_size == solver.search.step_init
        moved = max_norm(jax.tree.map(jnp.subtract, x, x0)) > 0
        idle = jnp.where(moved, 0, jnp.where(accepted, idle + 1, idle))
        outcome = Outcome(x, nfev + 1, jnp.where(accepted, njev + 1, njev))
        return outcome, equinox.filter(state, equinox.is_array), idle

    return jax.lax.while_loop(unfinished, step, (Outcome(x0, 0, 0), arrays, 0))[0]


class Solver(NamedTuple):
    """An entry of the comparison.

    Attributes:
        label: Its name in tables.
        solve: A function like those above if it is compiled, and otherwise like `scipy_cg`.
        compiled: Whether the whole solve is one XLA program.
        cap: Seconds of processor time that one run may take.
        counts_truly: Whether its own counts are the real calls, as a test shows. If not, a second
            run counts them from outside.
    """

    label: str
    solve: Callable
    compiled: bool
    cap: float = 30.0
    counts_truly: bool = True


SOLVERS = {
    "auto": Solver("jaxcg auto", functools.partial(jaxcg_minimize, "auto"), True),
    "dai-kou": Solver("jaxcg dai-kou", functools.partial(jaxcg_minimize, "dai-kou"), True),
    "dai-kou-diagonal": Solver(
        "jaxcg dai-kou, diagonal",
        functools.partial(jaxcg_minimize, "dai-kou", preconditioner="diagonal"),
        True,
    ),
    "cg-descent": Solver("CG_DESCENT", cg_descent, False),
    "cg-descent-0": Solver("CG_DESCENT, memory 0", functools.partial(cg_descent, memory=0), False),
    "optax-lbfgs": Solver("optax L-BFGS", optax_lbfgs, True),
    "scipy-lbfgsb": Solver("SciPy L-BFGS-B", scipy_lbfgsb, False),
    "scipy-cg": Solver("SciPy CG", scipy_cg, False),
    # These two use up their budget on nearly half of the problems, hence the shorter cap.
    "jaxopt-cg": Solver("jaxopt NonlinearCG", jaxopt_cg, True, cap=10.0, counts_truly=False),
    "optimistix-cg": Solver("optimistix NonlinearCG", optimistix_cg, True, cap=10.0),
    "jaxopt-lbfgsb": Solver("jaxopt LBFGSB", jaxopt_lbfgsb, True, cap=10.0, counts_truly=False),
}
BOUNDED = ("auto", "dai-kou", "scipy-lbfgsb", "jaxopt-lbfgsb")
UNCONSTRAINED = tuple(name for name in SOLVERS if name != "jaxopt-lbfgsb")
