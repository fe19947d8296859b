"""`uncertainty`: standard errors and covariance, from the curvature at a fit's solution."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcg import _problem
from jaxcg._autodiff import _covariance
from jaxcg._autodiff._covariance import Errors
from jaxcg._base import (
    _cache,
    _checks,
    _cost,
    _jaxpr,
    _precision,
    _result,
    _sharding,
    _traced,
    _vectors,
)
from jaxcg._base._cache import static_field
from jaxcg._base._result import Indexed
from jaxcg._base._traced import Traced
from jaxcg._problem import _bounds, _objective, _options, _variables
from jaxcg._problem._bounds import Bounds
from jaxcg._problem._variables import Frame

LIKELIHOOD, RESIDUALS, WEIGHTED = "likelihood", "residuals", "weighted"
_KINDS = (LIKELIHOOD, RESIDUALS, WEIGHTED)
_MOST_VARIABLES = 2000  # The time to factor a matrix grows as the cube of its order.
_MOST_ROWS = 30  # Of the printed table, so that it fits on a screen.
_MOST_VECTORISED = 10**6  # The cost of all products together, which bounds the memory they take.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Uncertainty(Indexed):
    """The error bars of a fit. It is a pytree, and prints as a table.

    Those of a batch have a length, and take an index, a slice or a mask, as an array does.

    Attributes:
        x: The variables, with `None` for any other leaf.
        stderr: Their standard errors, in the same form. One is NaN if a bound holds the variable,
            if `x` is no minimum along it, or if the data hold NaN; and infinite if the data do not
            determine it.
        covariance: A matrix, in the order of `jax.flatten_util.ravel_pytree(x)`. Off the diagonal,
            it is NaN for a variable whose standard error is not finite.
        correlation: The same, divided by both standard errors.
        valid: Whether `x` is within its errors of a minimum, and every variable that no bound holds
            has a finite standard error.
    """

    x: Any
    stderr: Any
    covariance: Array
    correlation: Array
    valid: Array

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return jnp.shape(self.valid)

    def __repr__(self) -> str:
        if not all(map(_result.is_known, jax.tree.leaves(self))) or np.ndim(self.valid):
            parts = {
                name: _result.abridged(getattr(self, name)) for name in ("valid", "x", "stderr")
            }
            return _result.printed_fields("Uncertainty", parts)
        verdict = f"valid: {self.valid}{cause(self.stderr, self.valid)}"
        return "\n".join([*table(self.x, self.stderr, self.valid), verdict])


def cause(stderrs: Any, valid: Any) -> str:
    """Why the errors are not valid, if no line of their table says so."""
    is_finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(stderrs))
    return "" if valid or not is_finite else ", because x is not at a minimum"


def table(x: Any, stderrs: Any, valid: Any) -> list[str]:
    """A heading, and a line for each variable of one fit."""
    missing = "held by a bound" + ("" if valid else ", at no minimum, or NaN in the data")
    values, rows = dict(jax.tree.leaves_with_path(x)), [("variable", "value", "stderr", "")]
    for path, leaf in jax.tree.leaves_with_path(stderrs):
        for index, stderr in np.ndenumerate(np.asarray(leaf)):
            name = "x" + jax.tree_util.keystr(path) + (str(list(index)) if index else "")
            remark = "not determined" if np.isinf(stderr) else missing if np.isnan(stderr) else ""
            rows.append((name, f"{np.asarray(values[path])[index]:.6g}", f"{stderr:.3g}", remark))
    width = max(len(row[0]) for row in rows)
    lines = [f"{a:<{width}} {b:>13} {c:>10}  {d}".rstrip() for a, b, c, d in rows[: _MOST_ROWS + 1]]
    return lines + [f"... and {len(rows) - len(lines)} more"] * (len(rows) > len(lines))


@_options.with_checked_keywords
def uncertainty(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    kind: str | None = None,
    bounds: Any = None,
    *,
    has_aux: bool = False,
) -> Uncertainty:
    """The standard errors, covariance and correlation of a fit, for up to 2000 variables.

    It works in any units, and under `jit`, `vmap` and `grad`. For a batch, `jax.vmap` it.
    To fit a model to data, `fit` does the solve and this in one call.

    Args:
        fun: `fun(x, *args)`, written in JAX. `kind` says what it returns.
        x: The solution, such as `result.x`. Its variables must be real.
        args: Further arguments of `fun`, as for `minimize`.
        kind: It must be given. With `"likelihood"`, `fun` is a negative log-likelihood, summed over
            the data, and the covariance is its inverse Hessian. With `"residuals"`, `fun` returns
            `m` residuals, and it is `s² (JᵀJ)⁻¹` with `s² = Σr² / (m − n)`, for `n` free variables.
            With `"weighted"`, the residuals are already divided by their errors, and `s² = 1`.
        bounds: Those of the fit. A variable that they hold is taken for a constant.
        has_aux: Whether `fun` returns a pair, whose second part is then ignored.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> data = jnp.array([1.0, 2.0, 3.0, 6.0])
        >>> print(jaxcg.uncertainty(lambda mean: data - mean, 3.0, kind="residuals"))
        variable         value     stderr
        x                    3       1.08
        valid: True
    """
    if kind is None:
        raise TypeError(
            'uncertainty needs to know what fun returns. Pass kind="likelihood" for a negative '
            'log-likelihood, kind="residuals" for residuals whose errors are unknown, or '
            'kind="weighted" for residuals that are divided by their errors. A sum of squares is '
            "no likelihood: return its residuals."
        )
    if not isinstance(kind, str) or (kind := _checks.spelling(kind)) not in _KINDS:
        raise _checks.unknown("kind", str(kind), _KINDS)
    args, has_aux = _problem.as_arguments(fun, args), _checks.flag("has_aux", has_aux)
    frame, variables = _variables.split(x)
    variables = _sharding.put_on_mesh(_variables.firm(variables), like=(variables, args))
    box = _bounds.parse(bounds, frame.fill_gradient(variables))

    def output(x: Any, *args: Any) -> Any:
        return fun(x, *args)[0] if has_aux else fun(x, *args)

    solution = trace(output, frame, variables, args, box, kind)
    errors = _cache.call(Solution.errors, solution, owner=solution.owner(fun))
    x, stderr = frame.fill_gradient(variables), frame.fill_gradient(errors.stderr)  # type: ignore[arg-type]
    return Uncertainty(x, stderr, errors.covariance, errors.correlation, errors.valid)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution:
    """A traced function and the point at which it is least. Its leaves are all that it reads."""

    fun: Traced
    variables: list[Array]
    bounds: Bounds | None
    kind: str = static_field()
    forward_only: bool = static_field()

    def owner(self, fun: Any) -> Any:
        """`fun` if a program for this would keep the user's objects alive, else `None`."""
        return fun if _traced.holds_user_objects(self.fun) else None

    def errors(self, samples: Array | None = None) -> Errors:
        """With `stderr` as a list of variables. By default each residual is a sample."""
        dtype, program = _vectors.scalar_dtype(self.variables), self.fun.program
        smooth = self.fun.rewritten(_jaxpr.with_smooth_moduli)

        def fun(x: Array) -> Array:
            output = smooth(_vectors.unflatten(x, self.variables))[0]
            return _sharding.whole(output.astype(dtype))

        with _sharding.mesh_context(self.variables), _precision.using(program.precision):
            if self.kind == LIKELIHOOD:
                errors = _covariance.of_likelihood(fun, self._point(dtype))
            elif self.kind == WEIGHTED:
                errors = _covariance.of_residuals(fun, self._point(dtype), None)
            else:
                count = jnp.int32(self.fun.output_types[0].size) if samples is None else samples
                errors = _covariance.of_residuals(fun, self._point(dtype), count)
            return errors._replace(stderr=_vectors.unflatten(errors.stderr, self.variables))  # type: ignore[arg-type]

    def _point(self, dtype: Any) -> _covariance.Point:
        variables, jaxpr = self.variables, self.fun.program.jaxpr
        bounds = self.bounds or Bounds([-np.inf] * len(variables), [np.inf] * len(variables))

        def flatten(side: list[Any]) -> Array:
            pairs = zip(map(_sharding.whole, side), variables, strict=True)
            return _vectors.flatten([jnp.broadcast_to(a, like.shape) for a, like in pairs], dtype)

        cost = _cost.estimate(jaxpr) * _vectors.dimension(variables)
        return _covariance.Point(
            x=flatten(variables),
            box=(flatten(bounds.lower), flatten(bounds.upper)),
            eps=max(map(_vectors.eps_of, (*variables, self.fun.output_types[0]))),
            forward_only=self.forward_only,
            reverse_only=_jaxpr.uses(jaxpr, "custom_vjp_call"),
            at_once=cost <= _MOST_VECTORISED and _cost.vectorises(jaxpr),
        )


def trace(
    fun: Callable[..., Any],
    frame: Frame,
    variables: list[Array],
    args: tuple[Any, ...],
    bounds: Bounds | None,
    kind: str,
) -> Solution:
    """Trace `fun`, which returns what `kind` says, as it computes now."""
    check(variables)

    def output(variables: list[Array], frame: Frame, args: tuple[Any, ...]) -> tuple[Array, None]:
        return _as_output(fun(frame.fill(variables), *args), kind), None

    with _objective.blaming_tables(args), _sharding.mesh_context(variables):
        traced = _traced.trace("fun", output, variables, frame, args)
    if kind != LIKELIHOOD:
        return Solution(traced, variables, bounds, kind, traced.program.fingerprint.has_while_loop)
    mode = _objective.choose_mode(
        traced, variables, "Write the loop as a lax.scan of fixed length."
    )
    return Solution(traced, variables, bounds, kind, mode == _objective.FORWARD)


def check(variables: list[Any]) -> None:
    """Refuse variables that can have no error bars."""
    if (count := _vectors.dimension(variables)) > _MOST_VARIABLES:
        raise ValueError(
            f"uncertainty forms a square matrix of at most {_MOST_VARIABLES} variables, but x has "
            f"{count:,}. Fit independent parts as a batch, and jax.vmap uncertainty over them; or "
            "keep the variables of interest in x and move the others to args, which takes those "
            "for exact."
        )
    if any(jnp.iscomplexobj(leaf) or jnp.finfo(leaf.dtype).bits < 32 for leaf in variables):
        raise TypeError(
            "uncertainty needs real variables in float32 or float64. Convert those in half "
            "precision, and give a complex one as its real and imaginary parts."
        )


def _as_output(returned: Any, kind: str) -> Array:
    """The negative log-likelihood, or all residuals as one real vector."""
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(returned)]
    if kind == LIKELIHOOD:
        if _vectors.dimension(leaves) > 1:
            raise TypeError(
                "A negative log-likelihood is one number, but fun returned more. Sum its terms; "
                'or for residuals pass kind="residuals", or for a pair has_aux=True.'
            )
        return _objective.value_and_aux(returned, has_aux=False)[0]
    if not any(leaf.ndim for leaf in leaves) and len(leaves) < 2:
        raise TypeError(
            f'With kind="{kind}", fun must return the array of residuals, not their sum of squares.'
        )
    parts = [p for a in leaves for p in ((a.real, a.imag) if jnp.iscomplexobj(a) else (a,))]
    with jax.numpy_dtype_promotion("standard"):
        return ravel_pytree(list(map(_sharding.whole, parts)))[0]
