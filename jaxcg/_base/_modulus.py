"""Making `abs(z) ** 2` twice differentiable at `z = 0`.

JAX gives the complex modulus a derivative of zero there, so its square gets a Hessian of zero
instead of two. A fit with no residual lands on that very point, and its derivative would be wrong
with no sign of it. So the square is replaced, in the traced objective, by `real² + imag²`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base._jaxpr import ClosedJaxpr, Jaxpr, JaxprEqn, Literal


def smooth(jaxpr: Jaxpr) -> Jaxpr:
    """The same program, with every squared complex modulus written without the modulus."""
    argument_of = {}  # Of each modulus so far.
    equations = []
    for equation in jaxpr.eqns:
        if equation.primitive.name == "abs":
            argument: Any = equation.invars[0]
            if jnp.issubdtype(argument.aval.dtype, jnp.complexfloating):
                argument_of[id(equation.outvars[0])] = argument
        elif _is_square(equation) and (z := argument_of.get(id(equation.invars[0]))) is not None:
            call = jax.make_jaxpr(jax.jit(_squared_modulus))(z.aval).eqns[0]
            equation = call.replace(invars=[z], outvars=equation.outvars)
        else:
            params = {name: _smooth_within(value) for name, value in equation.params.items()}
            equation = equation.replace(params=params)
        equations.append(equation)
    return jaxpr.replace(eqns=equations)


def _squared_modulus(z: Array) -> Array:
    return z.real**2 + z.imag**2


def _is_square(equation: JaxprEqn) -> bool:
    match equation.primitive.name, equation.invars:
        case "square", _:
            return True
        case "integer_pow", _:
            return equation.params["y"] == 2
        case "pow", [_, Literal() as exponent]:
            return bool(exponent.val == 2)
        case "mul", [left, right]:
            return left is right
    return False


def _smooth_within(parameter: Any) -> Any:
    """Descend into the body of a call or a loop, or the branches of a conditional."""
    if isinstance(parameter, Jaxpr):
        return smooth(parameter)
    if isinstance(parameter, ClosedJaxpr):
        return ClosedJaxpr(smooth(parameter.jaxpr), parameter.consts)
    return tuple(map(_smooth_within, parameter)) if type(parameter) is tuple else parameter
