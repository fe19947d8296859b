"""Unit vectors and orthonormal columns, as an unconstrained problem.

The solver minimises `f(R(X)) + λ ‖XᴴX − I‖²`, where the retraction `R` makes the columns of `X`
orthonormal, and the user gets `R(X)`. The first term cannot see the directions that `R` removes,
and the second sees only those. So the minima are exactly the constrained ones, for any `λ > 0`.
"""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base import _cache, _sharding, _vectors, _xla
from jaxcg._base._cache import static_field
from jaxcg._base._checks import is_traced
from jaxcg._base._result import Result
from jaxcg._base._vectors import Tree
from jaxcg._core._state import EvaluatedPoint
from jaxcg._core._stopping import Tolerance
from jaxcg._problem._bounds import Bounds
from jaxcg._problem._layout import Layout, match_prefix

# `λ` is this share of the first gradient's length, for each vector. It matters little.
_WEIGHT = 0.03
# A start that is nearly stationary says nothing of the curvature. This share of `|f|` stands in.
_LEAST_GRADIENT = 1e-3
_DEPENDENT = 16.0  # Times eps: a column that keeps less of its length depends on earlier ones.
# Up to this many, a call to LAPACK and its threads costs more than the factorisation itself.
_FEW_COLUMNS = 32
START_EVALUATIONS = 1  # Spent on finding `λ`, before the solve proper.


@dataclasses.dataclass(frozen=True)
class Sphere:
    """The arrays of length 1, real or complex, for `manifold=`.

    Args:
        axis: The axis or axes along which the length is taken, as in `jnp.sum`. By default a whole
            array is one unit vector. With `-1`, each row is one.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> heights = jnp.array([3.0, 4.0])
        >>> result = jaxcg.minimize(lambda x: -heights @ x, jnp.ones(2), manifold=jaxcg.Sphere())
        >>> print(jnp.array_str(result.x, precision=3))
        [0.6 0.8]
    """

    axis: int | tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        if any(isinstance(a, bool) or not isinstance(a, numbers.Integral) for a in self._axes):
            raise TypeError(f"axis must be None, an integer or a tuple of them, not {self.axis!r}.")

    @property
    def _axes(self) -> tuple[int, ...]:
        if self.axis is None:
            return ()
        return self.axis if isinstance(self.axis, tuple) else (self.axis,)

    def _for_shape(self, name: str, shape: tuple[int, ...]) -> "Sphere":
        """The same, with its axes counted from the end, so that a batch may add some in front."""
        rank = len(shape)
        given = range(rank) if self.axis is None else self._axes
        axes = {int(axis) % rank - rank for axis in given if -rank <= axis < rank}
        if len(axes) != len(given):
            raise ValueError(
                f"{name} has shape {shape}, which does not suit {self}. Name axes that it has, "
                "each once."
            )
        return Sphere(tuple(sorted(axes)))

    def _count(self, shape: tuple[int, ...]) -> int:
        """How many unit vectors an array of this shape holds."""
        return math.prod(shape) // max(math.prod(shape[axis] for axis in self._axes), 1)

    def _inner(self, x: Array, y: Array) -> Array:
        return jnp.sum((x.conj() * y).real, self._axes, keepdims=True)

    def _place(self, x: Array) -> Array:
        """The start on the manifold, whatever its size. It is NaN for a zero vector."""
        largest = jnp.max(abs(x), self._axes, keepdims=True, initial=0)
        return self._retract(x / largest.astype(x.dtype))

    def _retract(self, x: Array) -> Array:
        return x * (1 / jnp.sqrt(self._inner(x, x))).astype(x.dtype)

    def _defect(self, x: Array) -> Array:
        return self._inner(x, x) - 1

    def _tangent(self, x: Array, grad: Array) -> Array:
        """The gradient along the manifold at `R(x)`, given the penalised objective's at `x`."""
        unit = self._retract(x)
        along = grad - unit * self._inner(unit, grad).astype(x.dtype)
        return along * self._inner(unit, x).astype(x.dtype)

    def _fault(self) -> str:
        return "holds a zero vector, which has no direction"


@dataclasses.dataclass(frozen=True)
class Stiefel:
    """The matrices with orthonormal columns, real or complex, for `manifold=`.

    It acts on the last two axes of an array. Any axes in front of them count separate matrices.
    """

    def _for_shape(self, name: str, shape: tuple[int, ...]) -> "Stiefel":
        if len(shape) < 2 or shape[-2] < shape[-1]:
            raise ValueError(
                f"{name} has shape {shape}, but orthonormal columns need a matrix with no more "
                "columns than rows. Transpose it, or use jaxcg.Sphere() for one vector."
            )
        return self

    def _count(self, shape: tuple[int, ...]) -> int:
        return math.prod(shape[:-2]) * shape[-1]

    def _place(self, x: Array) -> Array:
        """`_retract`, by reflections, which need no good condition. Dependent columns give NaN."""
        q, r = jnp.linalg.qr(_sharding.whole(Sphere((-2,))._place(x)))
        pivots = jnp.diagonal(r, axis1=-2, axis2=-1)[..., None, :]
        is_independent = abs(pivots) > _DEPENDENT * _vectors.eps_of(x)
        return _sharding.placed_like(x, jnp.where(is_independent, q * jnp.sign(pivots), jnp.nan))

    def _retract(self, x: Array) -> Array:
        """Gram and Schmidt's columns. Unlike an SVD, this is smooth at equal singular values."""
        if x.shape[-1] <= _FEW_COLUMNS:
            return _times(x, _inverse_factor(_products(x, x)).conj().mT)
        factor = lax.linalg.cholesky(_products(x, x))
        return lax.linalg.triangular_solve(
            factor, x, left_side=False, lower=True, transpose_a=True, conjugate_a=True
        )

    def _defect(self, x: Array) -> Array:
        products = _products(x, x)
        return products - _identity_like(products)

    def _tangent(self, x: Array, grad: Array) -> Array:
        # With `X = Q T`, a move `V T` of `X` is the move `V` of `Q`. The penalty's part is normal.
        q = self._retract(x)
        grad = _times(grad, _products(x, q))
        return grad - _times(q, _products(q, grad) + _products(grad, q)) / 2

    def _fault(self) -> str:
        return "has columns that are linearly dependent"


def _inverse_factor(gram: Array) -> Array:
    """`L⁻¹`, where `gram = L Lᴴ`. Elimination turns `[gram, I]` into `[Lᴴ, L⁻¹]`."""
    count = gram.shape[-1]
    rows = lax.broadcasted_iota(jnp.int32, (*gram.shape[:-1], 1), gram.ndim - 2)

    def eliminate(matrix: Array, index: Array) -> tuple[Array, None]:
        row = lax.dynamic_index_in_dim(matrix, index, gram.ndim - 2)
        column = lax.dynamic_index_in_dim(matrix, index, gram.ndim - 1)
        pivot = lax.dynamic_index_in_dim(row, index, gram.ndim - 1).real
        scale = (1 / jnp.sqrt(pivot)).astype(gram.dtype)
        rest = matrix - jnp.where(rows > index, scale * column, 0) * (scale * row)
        return jnp.where(rows == index, scale * row, rest), None

    both = jnp.concatenate([gram, _identity_like(gram)], axis=-1)
    return lax.scan(eliminate, both, jnp.arange(count, dtype=jnp.int32))[0][..., count:]


def _identity_like(matrix: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)


def _times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _products(a: Array, b: Array) -> Array:
    """`AᴴB`. If the rows are spread over devices, each of those gets the whole of it."""
    sharding, result = jax.typeof(a).sharding, None
    if sharding.spec[-2] is not None:
        result = jax.NamedSharding(sharding.mesh, jax.P(*sharding.spec[:-2], None, None))
    return jnp.matmul(a.conj().mT, b, precision=lax.Precision.HIGHEST, out_sharding=result)


Kinds: TypeAlias = tuple[Sphere | Stiefel | None, ...]  # One for each variable.


def parse(manifold: Any, variables: Tree, bounds: Bounds | None) -> Kinds | None:
    """Check the keyword `manifold` against the shapes of the user's tree, and the bounds."""
    if manifold is None:
        return None
    kinds: list[Sphere | Stiefel | None] = []
    leaves = jax.tree.leaves_with_path(variables)
    for (path, x), given in zip(leaves, match_prefix("manifold", manifold, variables), strict=True):
        name, index = f"x0{jax.tree_util.keystr(path)}", len(kinds)
        if not isinstance(given, Sphere | Stiefel | None):
            raise TypeError(
                f"The manifold of {name} must be jaxcg.Sphere(), jaxcg.Stiefel() or None, not "
                f"{given!r}."
            )
        sides = () if bounds is None else (bounds.lower[index], bounds.upper[index])
        if given and any(is_traced(side) or np.isfinite(side).any() for side in sides):
            raise ValueError(
                f"{name} has both a manifold and bounds. Give None as its bounds, and write any "
                "limit on it as a penalty."
            )
        kinds.append(given and given._for_shape(name, x.shape))
    return tuple(kinds) if any(kinds) else None


def _wide(x: Array) -> Array:
    return x.astype(_vectors.wide_dtype(x.dtype))


def _apply(kinds: Kinds, method: str, *vectors: Sequence[Array]) -> list[Array]:
    """That method of each variable's manifold. A free one keeps its part of the last vector."""
    return [
        getattr(kind, method)(*map(_wide, parts)).astype(parts[0].dtype) if kind else parts[-1]
        for kind, *parts in zip(kinds, *vectors, strict=True)
    ]


def place(kinds: Kinds, variables: list[Array]) -> list[Array]:
    """A start, put on its manifolds."""
    return _apply(kinds, "_place", variables)


def check_placed(kinds: Kinds, given: Tree, placed: list[Array]) -> None:
    """Raise an error for a start that could not be placed. A traced one fails as `NON_FINITE`."""
    for kind, (path, old), new in zip(kinds, jax.tree.leaves_with_path(given), placed, strict=True):
        if kind and not is_traced(new) and jnp.isnan(new).any() and jnp.isfinite(old).all():
            raise ValueError(
                f"x0{jax.tree_util.keystr(path)} {kind._fault()}, so it cannot be put on its "
                "manifold. Start from random numbers, or add a little noise."
            )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Manifolds:
    """Each variable's manifold, with the weight `λ` of its penalty. A free one has neither."""

    weights: list[Any]
    kinds: Kinds = static_field()

    @classmethod
    def unweighted(cls, kinds: Kinds) -> "Manifolds":
        return cls([kind and np.float32(0) for kind in kinds], kinds)

    @classmethod
    def weighted(cls, kinds: Kinds, value: Array, gradient: list[Array]) -> "Manifolds":
        """With the weights that suit the value and the gradient at the start."""

        def weight(kind: Sphere | Stiefel, grad: Array) -> Array:
            count, sizes = max(kind._count(grad.shape), 1), abs(grad).astype(value.dtype)
            largest = jnp.max(sizes, initial=0)
            length = largest * jnp.sqrt(jnp.sum((sizes / largest) ** 2) / count)
            length = jnp.fmax(length, _LEAST_GRADIENT * abs(value) / count)
            return _WEIGHT * jnp.where((length > 0) & jnp.isfinite(length), length, 1)

        pairs = zip(kinds, gradient, strict=True)
        return cls([kind and weight(kind, grad) for kind, grad in pairs], kinds)

    def retract(self, variables: Sequence[Array]) -> list[Array]:
        return _apply(self.kinds, "_retract", variables)

    def penalty(self, variables: Sequence[Array], dtype: Any) -> Array:
        """The penalty, or one for each problem if the weights have the axes of a batch."""
        terms = []
        for kind, weight, x in zip(self.kinds, self.weights, variables, strict=True):
            if kind is not None:
                defect = kind._defect(_wide(x))
                total = jnp.sum((defect.conj() * defect).real, range(jnp.ndim(weight), x.ndim))
                terms.append(jnp.asarray(weight, dtype) * total.astype(dtype))
        return functools.reduce(jnp.add, terms)

    def pull_back(self, variables: list[Array], gradient: list[Array]) -> list[Array]:
        """The penalised objective's gradient, given that of `f` at `R(X)`. Both point uphill."""
        dtype = _vectors.scalar_dtype(variables)
        (_, penalty), vjp = jax.vjp(lambda x: (self.retract(x), self.penalty(x, dtype)), variables)
        (pulled,) = vjp(([grad.conj() for grad in gradient], jnp.ones_like(penalty)))
        return [grad.conj() for grad in pulled]

    def present(self, result: Result) -> Result:
        """The result of the user's problem, given that of the penalised one with lists in it."""
        shown = _cache.call(_present, self, dataclasses.replace(result, aux=None, curvature=None))
        return dataclasses.replace(shown, aux=result.aux, curvature=result.curvature)


def _present(manifolds: Manifolds, result: Result) -> Result:
    if (history := result.history) is not None:
        nfev, njev = history.nfev + START_EVALUATIONS, history.njev + START_EVALUATIONS
        history = dataclasses.replace(history, nfev=nfev, njev=njev)
    penalty = manifolds.penalty(result.x, _vectors.wide_dtype(result.fun.dtype))
    return dataclasses.replace(
        result,
        x=manifolds.retract(result.x),
        fun=result.fun - jnp.where(jnp.isnan(penalty), 0, penalty).astype(result.fun.dtype),
        jac=_apply(manifolds.kinds, "_tangent", result.x, result.jac),
        nfev=result.nfev + START_EVALUATIONS,
        njev=result.njev + START_EVALUATIONS,
        history=history,
    )


def penalised(objective: Callable[..., Any]) -> Callable[..., Any]:
    """For `objective(variables, frame, args)`, which gives a value, `aux` and maybe a gradient."""

    def wrapped(variables: list[Array], frame: Any, args: Any) -> Any:
        manifolds: Manifolds = frame.manifolds
        value, aux, *given = objective(manifolds.retract(variables), frame, args)
        penalty = manifolds.penalty(variables, _vectors.wide_dtype(value.dtype))
        gradients = (manifolds.pull_back(variables, gradient) for gradient in given)
        return value + penalty.astype(value.dtype), aux, *gradients

    return wrapped


def penalised_gradient(gradient: Callable[..., Any]) -> Callable[..., Any]:
    """The same for a function that returns only the gradient."""

    def wrapped(variables: list[Array], frame: Any, args: Any) -> Any:
        manifolds: Manifolds = frame.manifolds
        return manifolds.pull_back(variables, gradient(manifolds.retract(variables), frame, args))

    return wrapped


def evaluations_left(max_evals: Any) -> Any:
    """The limit for the solve proper."""
    if max_evals is None:
        return None
    if not is_traced(max_evals) and max_evals <= START_EVALUATIONS:
        raise ValueError(
            "On a manifold the start is evaluated twice, so max_evals must be 2 or more."
        )
    return max_evals - START_EVALUATIONS


@dataclasses.dataclass(frozen=True)
class TangentTolerance(Tolerance):
    """A `gtol` that also holds for the gradient along the manifolds, which the user gets."""

    kinds: Kinds
    layout: Layout

    def is_met(self, point: EvaluatedPoint) -> Array:
        is_met = super().is_met

        def along_manifolds() -> Array:
            x, grad = self.layout.unpack(point.x), self.layout.unpack(point.grad)
            grad = self.layout.pack(_apply(self.kinds, "_tangent", x, grad))
            largest = _vectors.max_norm(point.value.dtype, grad)
            return is_met(point._replace(grad=grad, grad_norm=largest))

        met = is_met(point)
        return met if self.gtol is None else _xla.lazy_select(met, along_manifolds, met, point.x)
