"""`fit`: a model and data in, and parameters with their error bars out."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg import _problem, _uncertainty
from jaxcg._autodiff._covariance import Errors
from jaxcg._base import _cache, _checks, _cost, _device, _result, _sharding, _traced
from jaxcg._base._result import Result
from jaxcg._base._traced import Traced
from jaxcg._batch import _problems, _schedule, minimize_batch
from jaxcg._batch._problems import Problems
from jaxcg._minimize import minimize
from jaxcg._problem import _bounds, _data, _options, _variables
from jaxcg._uncertainty import Solution

# The most fits whose error bars are computed together. A CPU is fastest if they stay in its cache,
# and an accelerator if they outweigh the launching of its kernels.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**8, 2**18
_SLACK = 2  # For the arrays that XLA copies.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Fit(Result):
    """A `Result` with error bars. That of one curve prints as a table.

    Its `fun` is the sum of the squared residuals, which with `sigma` is χ². For counts it is half
    of the deviance.

    Attributes:
        stderr: The standard errors of `x`, as in `Uncertainty`.
        covariance: A matrix, in the order of `jax.flatten_util.ravel_pytree(x)`.
        correlation: The same, divided by both standard errors.
        valid: Whether the fit has succeeded, has degrees of freedom, and has error bars to believe.
        dof: The samples that are present, less the variables that no bound holds.
    """

    stderr: Any
    covariance: Array
    correlation: Array
    valid: Array
    dof: Array

    def __repr__(self) -> str:
        if np.ndim(self.valid) or not all(map(_result.is_known, (self.fun, self.valid))):
            entries = {
                n: _result.abridged(getattr(self, n)) for n in ("valid", "x", "stderr", "dof")
            }
            return _result.printed_fields("Fit", _result.printed_outcome(self.status) | entries)
        lines = _uncertainty.table(self.x, self.stderr, self.valid)
        lines.append(f"fun: {self.fun:.6g}, dof: {self.dof}, valid: {self.valid}")
        if not self.success:
            return "\n".join([*lines, self.message])
        if self.dof <= 0:
            return "\n".join(lines) + ", because there are too few samples"
        return "\n".join(lines) + _uncertainty.cause(self.stderr, self.valid)


def fit(
    model: Callable[..., Any],
    x0: Any,
    y: Any,
    args: Any = (),
    sigma: Any = None,
    loss: str = "squares",
    *,
    in_axes: Any = None,
    **options: Any,
) -> Fit:
    """Fit a model to one curve or to a batch of them, with error bars.

    It works under `jit`, and `x` and the error bars can be differentiated.

    Args:
        model: `model(x, *args)`, written in JAX, which returns the array that predicts one curve.
        x0: The start, as for `minimize`. Its variables must be real.
        y: The data. Any axes in front of the prediction's shape are a batch. A sample that is NaN
            or masked is missing, and counts neither in `fun` nor in `dof`.
        args: Further arguments of `model`. Anything but a tuple is one argument.
        sigma: The standard deviations of the samples, which broadcast against `y`. They are
            absolute. Without them, the error bars are scaled by the scatter of the residuals.
        loss: `"squares"` for least squares, or `"poisson"` for the likelihood of counts.
        in_axes: As for `minimize_batch`, but by default all curves share `x0` and `args`. An input
            that is mapped has all the axes of the batch, from the given one on.
        **options: The other keywords of `minimize_batch`, such as `bounds`.

    Returns:
        A `Fit`, whose arrays have the axes of the batch in front.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> t, y = jnp.arange(5.0), jnp.array([0.1, 1.9, jnp.nan, 6.2, 7.9])
        >>> fit = jaxcg.fit(lambda slope: slope * t, 1.0, y)
        >>> print(f"{fit.x:.2f} ± {fit.stderr:.2f}, dof = {fit.dof}")
        2.00 ± 0.03, dof = 3
    """
    _options.check_keywords("fit", options, _KEYWORDS)
    args = _problem.as_arguments(model, args)
    y, sigma, loss = _data.checked(y, sigma, loss)
    misfit = _data.Misfit(model, loss, _checks.flag("has_aux", options.get("has_aux", False)))
    if options.get("jac") not in (None, "forward"):
        raise ValueError(
            'fit takes only jac="forward". To give the model a derivative of your own, use '
            "jax.custom_jvp."
        )
    batch, x0, args, axes = _as_rows(misfit, x0, args, in_axes, y.shape)
    if len(batch) > 1 and options.get("bounds_axes") is not None:
        raise ValueError(
            "bounds_axes needs a batch with one axis. Reshape y and the bounds to that."
        )

    rows = (math.prod(batch),) * bool(batch) + y.shape[len(batch) :]
    is_sigma_own = np.ndim(sigma) > y.ndim - len(batch)
    if is_sigma_own:
        sigma = (jnp if isinstance(sigma, Array) else np).broadcast_to(sigma, y.shape).reshape(rows)
    inputs, axes = (args, y.reshape(rows), sigma), (*axes, 0, 0 if is_sigma_own else None)

    if batch:
        result = minimize_batch(misfit.objective, x0, inputs, in_axes=axes, **options)
        limits = options.get("bounds"), options.get("bounds_axes")
        solved = _problems.gather(result.x, inputs, (0, *axes[1:]), *limits)
        errors = _errors_of_batch(misfit, solved)
    else:
        own = {name: options[name] for name in options if name in _options.keywords_of(minimize)}
        result = minimize(misfit.objective, x0, inputs, **own)
        frame, variables = _variables.split(result.x)
        box = _bounds.parse(options.get("bounds"), frame.fill_gradient(variables))
        traced = _trace(misfit, frame, variables, inputs, box)
        errors = _cache.call(_errors, *traced, owner=traced[0].owner(model))
    return _combine(result, *errors, batch)


def _as_rows(
    misfit: _data.Misfit, x0: Any, args: tuple[Any, ...], in_axes: Any, shape: tuple[int, ...]
) -> tuple[tuple[int, ...], Any, tuple[Any, ...], tuple[Any, ...]]:
    """The shape of the batch; and `x0`, `args` and their axes for a batch with just one axis."""
    frame, variables = _variables.split(x0, is_batch=True)
    paths, structure = jax.tree.flatten_with_path((frame.fill(variables), args))
    leaves = [leaf for _, leaf in paths]
    axes = _problems.axis_of_each(in_axes, *jax.tree.unflatten(structure, leaves))
    firsts = [
        _problems.with_batch_first(*pair, axis) for pair, axis in zip(paths, axes, strict=True)
    ]
    mapped = {i: axes[i] % leaves[i].ndim for i, first in enumerate(firsts) if first is not None}

    def with_batch_as(rank: int, change: Callable[[Any, int], Any]) -> Any:
        """The inputs, with `change(leaf, axis)` for each whose batch has this many axes."""
        for index, axis in mapped.items():
            if leaves[index].shape[axis : axis + rank] != shape[:rank]:
                raise ValueError(
                    f"in_axes maps an array of shape {leaves[index].shape} from axis {axis}, but "
                    f"the batch in y has shape {shape[:rank]}. Mark what is shared with None."
                )
        changed = (change(a, mapped[i]) if i in mapped else a for i, a in enumerate(leaves))
        return jax.tree.unflatten(structure, changed)

    def one(rank: int, leaf: Any, axis: int) -> Any:
        return np.broadcast_to(
            np.ones((), leaf.dtype), leaf.shape[:axis] + leaf.shape[axis + rank :]
        )

    def merged(leaf: Any, axis: int) -> Any:
        return leaf.reshape(*leaf.shape[:axis], math.prod(batch), *leaf.shape[axis + len(batch) :])

    def predicted(rank: int) -> tuple[int, ...]:
        start, others = with_batch_as(rank, functools.partial(one, rank))
        _uncertainty.check(_variables.split(start)[1])  # Now, and not after a long solve.
        return misfit.shape(start, others)

    batch = _batch_shape(predicted, shape, maps_inputs=bool(mapped))
    x0, args = with_batch_as(len(batch), merged)
    return batch, x0, args, jax.tree.unflatten(structure, axes)


def _batch_shape(
    predicted: Callable[[int], tuple[int, ...]], shape: tuple[int, ...], maps_inputs: bool
) -> tuple[int, ...]:
    """The fewest leading axes of `y` that leave the shape `predicted` for a batch of that rank."""
    if not maps_inputs:
        rank = len(shape) - len(curve := predicted(0))
        if rank < 0 or shape[rank:] != curve:
            raise _mismatch(curve, shape)
        return shape[:rank]
    failures: list[Exception] = []
    for rank in range(1, max(len(shape), 1) + 1):
        try:
            if (curve := predicted(rank)) == shape[rank:] and shape:
                return shape[:rank]
            failures.append(_mismatch(curve, shape))
        except (TypeError, ValueError, IndexError) as error:  # It may need more axes taken off.
            failures.append(error)
    raise failures[0]


def _mismatch(curve: tuple[int, ...], shape: tuple[int, ...]) -> ValueError:
    return ValueError(
        f"The model predicts an array of shape {curve}, but y has shape {shape}. The last axes of "
        "y must be those of the prediction: move any axes of a batch to the front."
    )


def _trace(
    misfit: _data.Misfit, frame: Any, variables: list[Array], inputs: Any, bounds: Any
) -> tuple[Solution, Any]:
    """One fit's solution, and its samples."""
    _, y, sigma = inputs
    kind = _uncertainty.RESIDUALS if sigma is None else _uncertainty.WEIGHTED
    kind = _uncertainty.LIKELIHOOD if misfit.loss == _data.POISSON else kind
    return _uncertainty.trace(misfit.for_errors, frame, variables, inputs, bounds, kind), y


def _errors(solution: Solution, y: Array) -> tuple[Errors, Array]:
    """One fit's error bars, and its degrees of freedom."""
    samples = _data.count(y)
    errors = solution.errors(samples)
    return errors, samples - errors.free


def _errors_of_batch(misfit: _data.Misfit, problems: Problems) -> tuple[Errors, Array]:
    def trace_one(rows: list[Array], shared: Problems) -> tuple[Solution, Any]:
        return _trace(misfit, *shared.assemble(rows)[:4])

    device, shared = _device.likely(problems), dataclasses.replace(problems, own=[])
    with _sharding.mesh_context(problems):
        rows = _row_types(problems.own)
        setup = _traced.trace("model", trace_one, rows, shared)
    most = _CPU_CHUNK if _device.is_cpu(device) else _ACCELERATOR_CHUNK
    owner = setup.output_types[0].owner(misfit.model)
    return _cache.call(_in_chunks, setup, problems.own, most, _device.budget(device), owner=owner)


def _row_types(own: list[Any]) -> list[Any]:
    """The types of one fit's rows, of which each device of a mesh has a full copy."""

    def rows(own: list[Array]) -> list[Array]:
        return [jnp.zeros_like(_sharding.whole(a), shape=a.shape[1:]) for a in own]

    return jax.eval_shape(rows, own)


def _in_chunks(setup: Traced, own: list[Array], most: int, budget: int) -> tuple[Errors, Array]:
    """The error bars of the fits that own these rows, as many at a time as the budget allows."""
    size = len(own[0])
    one = jax.jit(lambda rows: _errors(*setup(rows)))  # So that it is traced only once.
    with _sharding.mesh_context((setup, own)):
        own = list(map(_sharding.whole, own))
        each = _SLACK * _cost.bytes_per_lane(one, _row_types(own))
        width = min(most, _schedule.power_of_two(budget // each))
        if size <= width:
            return jax.vmap(one)(own)

        def chunk(first: Array) -> tuple[Errors, Array]:
            # The last chunk repeats the last fit, so that all can share one program.
            places = jnp.minimum(first + jnp.arange(width), size - 1)
            return jax.vmap(one)([rows[places] for rows in own])

        chunks = lax.map(chunk, jnp.arange(0, size, width))
        return jax.tree.map(lambda array: lax.collapse(array, 0, 2)[:size], chunks)


def _combine(result: Result, errors: Errors, dof: Array, batch: tuple[int, ...]) -> Fit:
    fit = Fit(
        **vars(result),
        stderr=jax.tree.unflatten(jax.tree.structure(result.jac), errors.stderr),
        covariance=errors.covariance,
        correlation=errors.correlation,
        valid=errors.valid & result.success & (dof > 0),
        dof=dof,
    )
    if len(batch) < 2:
        return fit
    return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]) if np.ndim(a) else a, fit)


_KEYWORDS = dict.fromkeys(
    [
        *_options.keywords_of(fit),
        *_options.keywords_of(minimize_batch),
        *_options.keywords_of(minimize),
    ]
)
del _KEYWORDS["fun"], _KEYWORDS["manifold"], _KEYWORDS["max_time"]
