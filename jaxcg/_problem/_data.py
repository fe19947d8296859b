"""The data of a fit, and the misfit of a model to them. A sample that is NaN is missing."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import _checks, _result, _sharding, _traced
from jaxcg._problem import _objective, _variables

SQUARES, POISSON = "squares", "poisson"
_LOSSES = (SQUARES, POISSON)
_NEAR = 0.5  # Within this share of a count, `log1p` keeps more digits of the deviance than `log`.


def checked(y: Any, sigma: Any, loss: Any) -> tuple[Any, Any, str]:
    """These arguments of `fit`, with `y` and `sigma` as arrays. Traced values pass."""
    if not isinstance(loss, str) or (loss := _checks.spelling(loss)) not in _LOSSES:
        raise _checks.unknown("loss", str(loss), _LOSSES)
    y = _as_array("y", y)
    if loss == POISSON:
        _check_counts(y, sigma)
    if sigma is not None:
        _check_sigma(sigma := _as_array("sigma", sigma), y)
    return y, sigma, loss


def _as_array(name: str, given: Any) -> Any:
    """An array with NaN for each masked entry. One that is on the host stays there."""
    is_traced = any(map(_checks.is_traced, jax.tree.leaves(given)))
    if isinstance(given, Array) or is_traced:
        return jnp.asarray(given)
    array = np.ma.asarray(given)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers, with NaN for a missing one.")
    if np.ma.is_masked(array):
        return np.ma.filled(array.astype(np.result_type(array, np.float32)), np.nan)
    _checks.integers_fit(name, array.data)
    return np.asarray(array.data)


def _check_counts(y: Any, sigma: Any) -> None:
    if sigma is not None:
        raise ValueError(
            'loss="poisson" takes no sigma, since the variance of a count is its mean. Drop one '
            "of the two."
        )
    if jnp.iscomplexobj(y) or (_result.is_known(y) and (np.asarray(y) < 0).any()):
        raise ValueError(
            'loss="poisson" needs counts, but y has negative or complex values. Put a background '
            'into the model instead of subtracting it from y, or use loss="squares".'
        )


def _check_sigma(sigma: Any, y: Any) -> None:
    pairs = zip(reversed(sigma.shape), reversed(y.shape), strict=False)
    if sigma.ndim > y.ndim or any(own not in (1, other) for own, other in pairs):
        raise ValueError(
            f"sigma has shape {sigma.shape}, which does not broadcast to that of y, {y.shape}. "
            "Give one standard deviation for each sample, or for each curve as sigma[..., None]."
        )
    if not _result.is_known(sigma):
        return
    is_bad = ~((np.asarray(sigma) > 0) & np.isfinite(np.asarray(sigma)))
    if is_bad.any() and _result.is_known(y) and (is_bad & ~np.isnan(np.asarray(y))).any():
        raise ValueError(
            "sigma must be positive and finite wherever y has a sample, but it holds "
            f"{np.asarray(sigma)[is_bad].flat[0]}. To leave a sample out, make it NaN in y."
        )


def count(y: Array) -> Array:
    """The samples that are present. A complex one counts as two."""
    return jnp.sum(~jnp.isnan(y), dtype=jnp.int32) * (2 if jnp.iscomplexobj(y) else 1)


@dataclasses.dataclass(frozen=True)
class Misfit:
    """Functions of `(x, args, y, sigma)` for one curve."""

    model: Callable[..., Any]
    loss: str
    has_aux: bool

    def objective(self, x: Any, args: tuple[Any, ...], y: Any, sigma: Any) -> Any:
        """The value to minimise, with the model's `aux` if it has one."""
        prediction, aux = self._predict(x, args)
        if self.loss == POISSON:
            value = jnp.sum(_half_deviances(prediction, y))
        else:
            value = jnp.sum(_residuals(prediction, y, sigma) ** 2)
        return (value, aux) if self.has_aux else value

    def for_errors(self, x: Any, args: tuple[Any, ...], y: Any, sigma: Any) -> Array:
        """The negative log-likelihood of counts, and otherwise the residuals."""
        prediction = self._predict(x, args)[0]
        if self.loss == POISSON:
            return jnp.sum(_half_deviances(prediction, y))
        return _residuals(prediction, y, sigma)

    def shape(self, x0: Any, args: tuple[Any, ...]) -> tuple[int, ...]:
        """That of the prediction."""
        frame, variables = _variables.split(x0)

        def predict(variables: list[Array], frame: Any, args: tuple[Any, ...]) -> Array:
            return self._predict(frame.fill(variables), args)[0]

        with _objective.blaming_tables(args), _sharding.mesh_context((variables, args)):
            return _traced.trace("model", predict, variables, frame, args).output_types.shape

    def _predict(self, x: Any, args: tuple[Any, ...]) -> tuple[Array, Any]:
        output = self.model(x, *args)
        is_pair = isinstance(output, (tuple, list)) and len(output) == 2
        prediction, aux = output if self.has_aux and is_pair else (output, None)
        is_array = hasattr(prediction, "dtype") and jnp.issubdtype(prediction.dtype, jnp.inexact)
        if not is_array or self.has_aux != is_pair:
            raise TypeError(
                "model must return one floating-point array, which predicts y; or with "
                f"has_aux=True a pair of that and aux. It returned {output!r:.200}."
            )
        return prediction, aux


def _residuals(prediction: Array, y: Any, sigma: Any) -> Array:
    """A real array, which is zero for a missing sample, and NaN if `sigma` is not positive."""
    if jnp.iscomplexobj(y) != jnp.iscomplexobj(prediction):
        raise TypeError(
            f"The model predicts {prediction.dtype} values, but y holds {y.dtype}. Make both real "
            "or both complex."
        )
    y = jnp.asarray(y).astype(prediction.dtype)
    is_missing = jnp.isnan(y)
    residuals = jnp.where(is_missing, 0, prediction - y)
    if sigma is not None:
        sigma = jnp.broadcast_to(sigma, y.shape).astype(y.real.dtype)
        sigma = jnp.where(is_missing, 1, jnp.where(sigma > 0, sigma, jnp.nan))
        residuals /= sigma.astype(y.dtype)
    if jnp.iscomplexobj(residuals):
        return jnp.stack([residuals.real, residuals.imag])
    return jnp.atleast_1d(residuals)


def _half_deviances(mean: Array, counts: Any) -> Array:
    """`μ − y − y log(μ / y)`, which is NaN if either is negative and zero for a missing count."""
    counts = jnp.asarray(counts).astype(mean.dtype)
    is_positive = counts > 0
    divisor = jnp.where(is_positive, counts, 1)
    safe_mean = jnp.where(is_positive, mean, 1)
    excess = (safe_mean - divisor) / divisor
    is_near = abs(excess) < _NEAR
    log = jnp.where(is_near, jnp.log1p(jnp.where(is_near, excess, 0)), jnp.log(safe_mean / divisor))
    terms = jnp.where(is_positive, divisor * (excess - log), mean)
    return jnp.where(jnp.isnan(counts), 0, jnp.where((counts < 0) | (mean < 0), jnp.nan, terms))
