"""`uncertainty`: standard errors and covariance, from the curvature at a fit's solution."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcg._autodiff import _covariance
from jaxcg._base import _cache, _checks, _display, _modulus, _sharding, _traced, _vectors
from jaxcg._base._traced import Traced
from jaxcg._problem import _bounds, _keywords, _objective, _outputs, _traced_problem, _variables
from jaxcg._problem._bounds import Bounds

_KINDS = ("likelihood", "residuals", "weighted")
_MOST_VARIABLES = 2000
_MOST_ROWS = 30  # Of the printed table.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Uncertainty:
    """The error bars of a fit. It is a pytree, and prints as a table.

    Attributes:
        x: The variables, with `None` for any other leaf.
        stderr: Their standard errors, in the same form. One is NaN if a bound holds the variable,
            if `x` is no minimum along it, or if the data hold NaN; and infinite if the data do not
            determine it.
        covariance: A matrix, in the order of `jax.flatten_util.ravel_pytree(x)`. Off the diagonal,
            it is NaN for a variable whose standard error is not finite.
        correlation: The same, divided by both standard errors.
        valid: Whether every variable that no bound holds has a finite standard error.
    """

    x: Any
    stderr: Any
    covariance: Array
    correlation: Array
    valid: Array

    def __repr__(self) -> str:
        if not all(map(_display.is_known, jax.tree.leaves(self))) or np.ndim(self.valid):
            parts = {name: _display.short(getattr(self, name)) for name in ("valid", "x", "stderr")}
            return _display.fields("Uncertainty", parts)
        rows = [("variable", "value", "stderr", "")]
        for (path, x), stderr in zip(
            jax.tree.leaves_with_path(self.x), jax.tree.leaves(self.stderr), strict=True
        ):
            for index in np.ndindex(x.shape):
                name = "x" + jax.tree_util.keystr(path) + (str(list(index)) if index else "")
                rows.append(
                    self._row(name, float(np.asarray(x)[index]), float(np.asarray(stderr)[index]))
                )
        width = max(len(row[0]) for row in rows)
        lines = [
            f"{a:<{width}} {b:>13} {c:>10}  {d}".rstrip() for a, b, c, d in rows[: _MOST_ROWS + 1]
        ]
        lines += [f"... and {len(rows) - len(lines)} more"] * (len(rows) > len(lines))
        return "\n".join([*lines, f"valid: {self.valid}"])

    def _row(self, name: str, value: float, stderr: float) -> tuple[str, str, str, str]:
        missing = "held by a bound" + ("" if self.valid else ", at no minimum, or NaN in the data")
        remark = "not determined" if np.isinf(stderr) else missing if np.isnan(stderr) else ""
        return name, f"{value:.6g}", f"{stderr:.3g}", remark


@_keywords.checked
def uncertainty(
    fun: Callable[..., Any],
    x: Any,
    args: Any = (),
    kind: str = "likelihood",
    bounds: Any = None,
    *,
    has_aux: bool = False,
) -> Uncertainty:
    """The standard errors, covariance and correlation of a fit, for up to 2000 variables.

    It works in any units, and under `jit`, `vmap` and `grad`. For a batch, `jax.vmap` it.

    Args:
        fun: `fun(x, *args)`, written in JAX. `kind` says what it returns.
        x: The solution, such as `result.x`. Its variables must be real.
        args: Further arguments of `fun`, as for `minimize`.
        kind: With `"likelihood"`, `fun` is a negative log-likelihood, summed over the data, and the
            covariance is its inverse Hessian. With `"residuals"`, `fun` returns `m` residuals, and
            it is `s² (JᵀJ)⁻¹` with `s² = Σr² / (m − n)`, for `n` free variables. With `"weighted"`,
            the residuals are already divided by their errors, and `s² = 1`.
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
    if not isinstance(kind, str) or (kind := _checks.spelling(kind)) not in _KINDS:
        raise _checks.unknown("kind", str(kind), _KINDS)
    args, has_aux = _traced_problem.as_arguments(fun, args), _checks.flag("has_aux", has_aux)
    frame, variables = _variables.split(x)
    variables = _sharding.put_on_mesh(_checked(_variables.firm(variables)), like=(variables, args))
    box = _bounds.parse(bounds, frame.fill_gradient(variables))

    def output(variables: list[Array], frame: Any, args: tuple[Any, ...]) -> tuple[Array, None]:
        returned = fun(frame.fill(variables), *args)
        return _as_output(returned[0] if has_aux else returned, kind), None

    with _outputs.blaming_tables(args), _sharding.mesh_context(variables):
        traced = _traced.trace("fun", output, variables, frame, args)
    cure = "Write the loop as a lax.scan of fixed length."
    forward = (
        kind == "likelihood"
        and _objective.choose_mode(traced, variables, cure) == _objective.FORWARD
    )
    owner = fun if _traced.holds_user_objects(traced) else None
    stderr, *rest = _cache.call(_compute, traced, variables, box, kind, forward, owner=owner)
    return Uncertainty(frame.fill_gradient(variables), frame.fill_gradient(stderr), *rest)


def _checked(variables: list[Array]) -> list[Array]:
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
    return variables


def _as_output(returned: Any, kind: str) -> Array:
    """The negative log-likelihood, or all residuals as one real vector."""
    leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(returned)]
    if kind == "likelihood":
        if _vectors.dimension(leaves) > 1:
            raise TypeError(
                "A negative log-likelihood is one number, but fun returned more. Sum its terms; "
                'or for residuals pass kind="residuals", or for a pair has_aux=True.'
            )
        return _outputs.value_and_aux(returned, has_aux=False)[0]
    if not any(leaf.ndim for leaf in leaves) and len(leaves) < 2:
        raise TypeError(
            f'With kind="{kind}", fun must return the array of residuals, not their sum of squares.'
        )
    parts = [p for a in leaves for p in ((a.real, a.imag) if jnp.iscomplexobj(a) else (a,))]
    with jax.numpy_dtype_promotion("standard"):
        return ravel_pytree(list(map(_sharding.whole, parts)))[0]


def _compute(traced: Traced, variables: list[Array], *rest: Any) -> tuple[Any, ...]:
    with _sharding.mesh_context(variables):
        return _errors(traced, variables, *rest)


def _errors(
    traced: Traced, variables: list[Array], bounds: Bounds | None, kind: str, forward: bool
) -> tuple[Any, ...]:
    """The standard errors, the covariance, the correlation, and whether they are valid."""
    program = dataclasses.replace(traced.program, jaxpr=_modulus.smooth(traced.program.jaxpr))
    dtype, shapes = _vectors.scalar_dtype(variables), [leaf.shape for leaf in variables]

    def flatten(leaves: list[Any]) -> Array:
        return jnp.concatenate(
            [
                a.ravel().astype(dtype)
                for a in map(jnp.broadcast_to, map(_sharding.whole, leaves), shapes)
            ]
        )

    def unflatten(flat: Array) -> list[Array]:
        pieces = zip(jax.lax.split(flat, [a.size for a in variables]), variables, strict=True)
        return [jnp.zeros_like(a) + piece.reshape(a.shape).astype(a.dtype) for piece, a in pieces]

    def fun(x: Array) -> Array:
        return _sharding.whole(Traced(traced.constants, program)(unflatten(x))[0].astype(dtype))

    bounds = bounds or Bounds([-np.inf] * len(shapes), [np.inf] * len(shapes))
    x, box = flatten(variables), (flatten(bounds.lower), flatten(bounds.upper))
    eps = max(map(_vectors.eps_of, (*variables, traced.output_types[0])))
    if kind == "likelihood":
        errors = _covariance.of_likelihood(fun, x, box, forward, eps)
    else:
        errors = _covariance.of_residuals(fun, x, box, kind == "weighted", eps)
    return unflatten(errors.stderr), *errors[1:]
