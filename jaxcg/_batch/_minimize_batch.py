"""`minimize_batch`: many independent problems of one form."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

from jax.sharding import Mesh

from jaxcg._autodiff import _implicit
from jaxcg._base import _checks
from jaxcg._base._result import Result
from jaxcg._batch import _devices, _problems, _program, _schedule, _starts, _threads
from jaxcg._problem import _keywords, _options, _outputs, _traced_problem


def minimize_batch(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    in_axes: Any = 0,
    mesh: Mesh | None = None,
    schedule: str = "auto",
    lanes: int | None = None,
    threads: int | None = None,
    progress: bool = False,
    derivative_rtol: float | None = None,
    bounds: Any = None,
    bounds_axes: Any = None,
    derivative_on_failure: str = "nan",
    manifold: Any = None,
    **options: Any,
) -> Result:
    """Solve many independent problems, each as `minimize` would.

    It gives what `jax.vmap` over `minimize` gives, derivatives included, but no problem waits for
    a slower one, and the solver's memory does not grow with the batch. An eager call streams the
    batch through the device, so its inputs may be NumPy memory maps, and Ctrl-C stops it.

    Args:
        fun: `fun(x, *args)` for one problem, as for `minimize`.
        x0: The starts, or one start for all.
        args: Further arguments of `fun`. Anything but a tuple is one argument.
        in_axes: The batch axis of each input, or `None` for one that all problems share, as for
            `jax.vmap` over `(x0, *args)`. The form `(axes of x0, axes of args)` works too. Python
            numbers and other objects in `args` are always shared.
        mesh: Devices to spread the batch over, along all axes of the mesh. By default the mesh
            that the batch is sharded over, if there is one.
        schedule: `"loop"` solves one problem after another; `"lanes"` solves several at once,
            vectorised, and replaces each as it ends. `"auto"` takes lanes on an accelerator, and
            on a CPU for many tiny problems, or for ones that mostly read a large shared array.
        lanes: How many lanes each device has. It implies `schedule="lanes"`. On an accelerator the
            default is as many as fit in a quarter of its memory, up to 262,144.
        threads: How many threads share the batch on a CPU; by default, and at most, one for each
            core. There is only one under a transformation such as `jit`, with a `callback`, or with
            over 8 lanes.
        progress: Whether to show a bar on standard error.
        derivative_rtol: As for `minimize`.
        bounds: As for `minimize`. All problems share them, unless `bounds_axes` says otherwise.
        bounds_axes: The batch axis of the arrays in `bounds=(lower, upper)`, as `in_axes` gives it:
            one axis for both sides, or a pair such as `(None, 0)`.
        derivative_on_failure: As for `minimize`. It applies to each problem on its own.
        manifold: As for `minimize`, with the axes of one problem. All starts and all mapped `args`
            are then on the device at once, while the starts are put on the manifold.
        **options: The other keywords of `minimize`. They apply to each problem. A `curvature` is
            that of a batch of the same length, or that of one problem for all.

    Returns:
        A `Result` whose arrays have a leading batch axis, in the order of the inputs.

    Raises:
        MemoryError: If the results of an eager call cannot fit in memory.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> c = jnp.array([1.0, 2.0, 3.0])
        >>> result = jaxcg.minimize_batch(lambda x, c: (x - c) ** 2, 0.0, c, in_axes=(None, 0))
        >>> print(jnp.array_str(result.x, precision=3), result.success)
        [1. 2. 3.] [ True  True  True]
    """
    _keywords.check("minimize_batch", options, _KEYWORDS)
    args = _traced_problem.as_arguments(fun, args)
    settings = _options.options(**options)
    derivatives = _implicit.settings(derivative_rtol, derivative_on_failure)
    threads = _threads.cores() if threads is None else _checks.size("threads", threads, least=1)
    with _outputs.blaming_tables(args):
        problems = _problems.gather(x0, args, in_axes, bounds, bounds_axes, settings.curvature)
    settings = dataclasses.replace(settings, curvature=None)  # Each problem has its own.
    progress = _checks.flag("progress", progress) and problems.size > 0
    spread_over = _devices.choose_mesh(mesh, problems)
    requested = _schedule.schedule(schedule, lanes)
    problems = _starts.on_manifolds(fun, problems, settings, manifold)

    if spread_over is not None and problems.size:
        result = _devices.solve(
            spread_over, fun, problems, (settings, derivatives), requested, progress
        )
    else:
        plan = _schedule.plan(fun, problems, settings, derivatives, requested)
        # The user's callback need not be safe to call from several threads.
        threads = threads if settings.callback is None else 1
        result = _program.solve(plan, problems.own, threads, progress, plan.owner(fun))
    return _traced_problem.present(problems.frames(), result)


_KEYWORDS = dict.fromkeys([*_keywords.of(minimize_batch), *_keywords.of(_options.options)])
