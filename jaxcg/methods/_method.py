"""What a method is: a function from inner products to a direction, and rules for restarting it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import _checks
from jaxcg._base._cache import static_field


@dataclasses.dataclass(frozen=True, kw_only=True)
class Restart:
    """When to start again from the steepest descent. Any rule that is set can fire.

    With a preconditioner or memory, a named method restarts from the preconditioned gradient.
    A direction that is not finite or not downhill is always replaced; `Restart()` asks for no more.

    Attributes:
        every: After this many iterations.
        cycles: After this many times `n` iterations, where `n` counts the real variables.
        powell: When `|g·g0| >= powell * g·g`. `True` stands for Powell's own 0.2.
        quadratic: When the objective has turned quadratic, by Dai and Kou's test.
    """

    every: int | None = None
    cycles: float | None = None
    powell: float | None = None
    quadratic: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.powell, bool):
            object.__setattr__(self, "powell", 0.2 if self.powell else None)
        checks = {
            "every": lambda name, value: _checks.size(name, value, least=1),
            "cycles": _checks.positive,
            "powell": _checks.positive,
        }
        for name, check in checks.items():
            if (value := getattr(self, name)) is not None:
                if _checks.is_traced(value):
                    raise TypeError(f"Restart's {name} cannot be traced: pass a Python number.")
                object.__setattr__(self, name, check(name, value))
        _checks.flag("quadratic", self.quadratic)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Products:
    """The inner products from which a rule builds the next direction; `g_y` is `g·y`.

    `g` is the new gradient, `g0` the previous one and `y = g − g0`; `d` is the previous direction
    and `s = step_size * d` the step taken. With a preconditioner these are the products in the
    preconditioned variables, so a rule needs no second form.

    Attributes:
        step_size: The multiple of `d` that was taken.
        scale: A factor already applied to all five vectors. It is 1 unless the gradient is so large
            or small that its square could leave the floating-point range, and it cancels in any
            ratio of products.
        f: The new value, times `scale²` like the products, so that a formula can mix the two.
        f0: The previous value, likewise. Both are NaN in `scale_by_cg`, which sees no values.
    """

    g_g: Array
    g0_g0: Array
    g_y: Array
    y_y: Array
    d_d: Array
    d_g: Array
    d_y: Array
    step_size: Array
    scale: Array | float = 1.0
    f: Array | float = np.nan
    f0: Array | float = np.nan

    @property
    def g_g0(self) -> Array:
        return self.g_g - self.g_y

    @property
    def d_g0(self) -> Array:
        return self.d_g - self.d_y

    @property
    def g_s(self) -> Array:
        """`g·s`, or zero after a step that was exact to half the digits.

        It has the units of `f`, so in a rule it can outweigh the other terms by any factor. What is
        left of it after such a step is rounding error, and must not.
        """
        eps = float(jnp.finfo(jnp.result_type(self.d_g)).eps)
        exact = jnp.abs(self.d_g) <= eps**0.5 * jnp.abs(self.d_y)
        return jnp.where(exact, 0, self.step_size * self.d_g)

    @property
    def s_y(self) -> Array:
        return self.step_size * self.d_y

    @property
    def s_s(self) -> Array:
        return self.step_size**2 * self.d_d


Coefficients = tuple[Any, Any, Any]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Method:
    """A conjugate-gradient method, as returned by the functions of `jaxcg.methods`.

    It is a pytree whose leaves are its constants, so these can be traced.

    Attributes:
        name: Its name, without its constants.
    """

    name: str = static_field()
    _rule: Callable[..., Any] = static_field(repr=False)
    _constants: tuple[Any, ...] = ()
    _line_search: str = static_field(default="strong-wolfe", repr=False)
    _restart: Restart = static_field(default=Restart(), repr=False)

    def coefficients(self, products: Products) -> Coefficients:
        """The `(a, b, c)` of the next direction `a g + b d + c y`, before any restart."""
        dtype = jnp.result_type(products.g_g)
        constants = jax.tree.map(lambda constant: jnp.asarray(constant, dtype), self._constants)
        try:
            answer = self._rule(products, *constants)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                f"JAX cannot trace the method {self.name!r}. Write it with jax.numpy: jnp.where in "
                "place of `if`, and jnp.maximum or jnp.minimum in place of `max` or `min`."
            ) from error
        terms = answer if isinstance(answer, (tuple, list)) else (-1.0, answer, 0.0)
        if len(terms) != 3 or any(t is None or jnp.ndim(t) or jnp.iscomplexobj(t) for t in terms):
            raise TypeError(
                f"The method {self.name!r} must return one real scalar β, or three (a, b, c) for "
                f"the direction a g + b d + c y, but returned {answer!r}."
            )
        a, b, c = (t.astype(dtype) if isinstance(t, Array) else np.asarray(t, dtype) for t in terms)
        return a, b, c
