"""Regressions on columns in raw units, with no options: how many succeed, and how many falsely.

    python -m benchmarks.raw_units

A success is false if its loss, in float64, is more than a thousandth above the least. `"auto"` gets
every fit through every front end. So do the four papers' methods. In the rows "named", all
methods take turns, so each gets a share of the fits.
The columns and the models are in `_raw_fits`.
"""

import argparse
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import jaxcg
from benchmarks import _raw_fits
from benchmarks._markdown import table
from benchmarks._raw_fits import Fit, objective
from benchmarks._store import publish

PAPERS = ("gdshs", "prp-wyl", "adaptive-hager-zhang", "hs-cd")
UPDATES = 1000  # Of the optax stage, which has no stopping rule of its own.
Ending = tuple[Any, Any, Any]  # The point, whether it is called a success, and `nfev`.


def _start(fit: Fit) -> jax.Array:
    return jnp.zeros(fit.design.shape[1], fit.design.dtype)


def _ending(result: Any) -> Ending:
    return result.x, result.success, result.nfev


def _minimize(fit: Fit, number: Any, **options: Any) -> Ending:
    return _ending(jaxcg.minimize(objective, _start(fit), (fit,), **options))


def _named(fit: Fit, number: Any, **options: Any) -> Ending:
    rules = [jaxcg.methods.get(name).coefficients for name in jaxcg.methods.NAMES]

    def rule(products: jaxcg.methods.Products) -> Any:
        return jax.lax.switch(number % len(rules), [functools.partial(r, products) for r in rules])

    return _minimize(fit, number, method=rule, **options)


def _solver(fit: Fit, number: Any) -> Ending:
    solver = jaxcg.Solver(objective)
    first = solver.init(_start(fit), fit)
    return _ending(jax.lax.while_loop(lambda s: ~s.done, lambda s: solver.step(s, fit), first))


def _lanes(fit: Fit, number: Any) -> Ending:
    result = jaxcg.minimize_batch(objective, _start(fit)[None], (fit,), in_axes=(0, None), lanes=1)
    return jax.tree.map(lambda array: array[0], _ending(result))


def _optax(fit: Fit, number: Any) -> Ending:
    loss = functools.partial(objective, fit=fit)
    optimiser = jaxcg.cg(value_fn=loss)

    def unfinished(run: Any) -> jax.Array:
        return (run[1].count < UPDATES) & (run[1].status == int(jaxcg.Status.RUNNING))

    def update(run: Any) -> Any:
        value, grad = optax.value_and_grad_from_state(loss)(run[0], state=run[1])
        step, state = optimiser.update(grad, run[1], run[0], value=value, grad=grad)
        return optax.apply_updates(run[0], step), state

    x, state = jax.lax.while_loop(unfinished, update, (_start(fit), optimiser.init(_start(fit))))
    return x, state.status == int(jaxcg.Status.CONVERGED), state.nfev


_value_and_grad = jax.jit(jax.value_and_grad(objective))


def _scipy(fit: Fit, number: Any) -> Ending:
    on_device = jax.device_put(fit)

    def value_and_grad(x: np.ndarray) -> Any:
        return jax.device_get(_value_and_grad(x.astype(fit.design.dtype), on_device))

    x0, keywords = np.zeros(fit.design.shape[1]), {"jac": True, "options": {"gtol": None}}
    return _ending(
        scipy.optimize.minimize(value_and_grad, x0, method=jaxcg.scipy_method, **keywords)
    )


SOLVERS: dict[str, Callable[[Fit, Any], Ending]] = {
    "auto": jax.jit(_minimize),
    "named": jax.jit(_named),
    "named-unscaled": jax.jit(functools.partial(_named, preconditioner="none")),
    **{name: jax.jit(functools.partial(_minimize, method=name)) for name in PAPERS},
    "auto-without-memory": jax.jit(functools.partial(_minimize, memory=0)),
    "auto-gtol-0": jax.jit(functools.partial(_minimize, gtol=0.0)),
    "Solver": jax.jit(_solver),
    "lanes": jax.jit(_lanes),
    "cg": jax.jit(_optax),
    "scipy_method": _scipy,
}


def rows(solvers: Sequence[str], fits: Sequence[Fit]) -> Iterator[list[Any]]:
    for name in solvers:
        for dtype in ("float32", "float64"):
            endings = [SOLVERS[name](fit.astype(dtype), np.int32(i)) for i, fit in enumerate(fits)]
            excesses = [
                _raw_fits.excess(fit, end[0]) for fit, end in zip(fits, endings, strict=True)
            ]
            right = np.array(excesses) <= _raw_fits.TOLERANCE
            success, nfev = (np.array([end[part] for end in endings]) for part in (1, 2))
            counts = (len(fits), success.sum(), (success & ~right).sum(), right.sum())
            print(name, dtype, *counts, file=sys.stderr)
            yield [name, dtype, *counts, float(np.median(nfev))]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.raw_units",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--solvers", nargs="+", choices=list(SOLVERS), default=list(SOLVERS))
    add("--fits", type=int, default=408, help="how many to generate (default: 408)")
    add("--columns", type=int, default=50, help="leave out the fits that have more than these")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    fits = [_raw_fits.generate(seed) for seed in range(options.fits)]
    fits = [fit for fit in fits if fit.design.shape[1] <= options.columns]
    header = ["solver", "precision", "fits", "successes", "false", "at the minimum", "median nfev"]
    publish("raw-units", "report", table(header, rows(options.solvers, fits)))


if __name__ == "__main__":
    main()
