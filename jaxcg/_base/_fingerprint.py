"""Telling whether two traced programs compute the same function of their inputs.

The comparison errs on the safe side: what it cannot see into is equal only to itself.
"""

import dataclasses
import enum
import hashlib
import itertools
import types
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg._base import _jaxpr
from jaxcg._base._jaxpr import JaxprEqn, Literal, Var, evaluate

_PLAIN = (type(None), bool, int, float, complex, str, bytes, enum.Enum, np.dtype)
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
_TABLE_BYTES = 1024  # A NumPy array up to this size is taken for a table, not for the user's data.


class Fingerprint(NamedTuple):
    """What identifies a program.

    Attributes:
        digest: A hash of its equations and the numbers in them. It is the same in every process.
        objects: The parameters of equations that have no such hash, such as callbacks and meshes.
        has_custom_rules: Whether it calls a `custom_jvp` or `custom_vjp` function.
        holds_user_objects: Whether keeping the program keeps the user's data or functions alive.
        has_while_loop: Whether it has a loop of unknown length.
    """

    digest: bytes
    objects: tuple[Hashable, ...]
    has_custom_rules: bool
    holds_user_objects: bool
    has_while_loop: bool


def fingerprint(program: Any, within: tuple[bytes, ...] | None = ()) -> Fingerprint:
    """The fingerprint of a jaxpr, with the constants that it carries and its derivative rules.

    `within` has the digests of the functions whose rules have led here. `None` leaves rules out.
    """
    reader = _Reader(within)
    reader.read_program(program)
    digest = hashlib.blake2b(" ".join(reader.words).encode(), digest_size=16).digest()
    flags = (reader.custom_rules, reader.user_objects, reader.while_loop)
    return Fingerprint(digest, tuple(reader.objects), *flags)


def value_of(literal: Any) -> np.ndarray:
    """The number that a literal in a jaxpr stands for, in its type."""
    return np.asarray(literal.val, literal.aval.dtype)


# JAX traces a jitted function once and then reuses that program, so it is read only once.
_jitted: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()
_serial_numbers = itertools.count()


def _fingerprint_of_jitted(program: Any) -> Fingerprint:
    if (found := _jitted.get(program)) is None:
        found = fingerprint(program, None)
        if found.has_custom_rules:  # They belong to this object, so it can stand for them.
            found = found._replace(objects=(*found.objects, next(_serial_numbers)))
        _jitted[program] = found
    return found


class _Reader:
    """Writes a program out as words, and collects what cannot be written."""

    def __init__(self, within: tuple[bytes, ...] | None) -> None:
        self.within = within
        self.words: list[str] = []
        self.objects: list[Hashable] = []
        self.custom_rules = self.user_objects = self.while_loop = False

    def read_program(self, program: Any) -> None:
        jaxpr = _jaxpr.unwrapped(program)
        self.read(tuple(getattr(program, "consts", ())))
        numbers: dict[Any, int] = {}

        def define(variables: Any) -> None:
            for variable in variables:
                numbers[variable] = len(self.words)
                self.words.append(str(variable.aval))

        def use(atoms: Any) -> None:
            for atom in atoms:
                if isinstance(atom, Literal):
                    self.read(value_of(atom))
                else:
                    self.words.append(f"%{numbers[atom]}")

        define([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            self.words.append(equation.primitive.name)
            use(equation.invars)
            self._read_parameters(equation)
            define(equation.outvars)
        self.words.append("return")
        use(jaxpr.outvars)

    def _read_parameters(self, equation: JaxprEqn) -> None:
        name, parameters = equation.primitive.name, dict(equation.params)
        self.objects.append(equation.primitive)  # Two libraries can use one name.
        self.words.append(repr(equation.ctx))  # Settings such as the kind of random numbers.
        self.while_loop |= name == "while"
        if name in _CUSTOM_RULES:
            self._read_rule(equation)
            self.user_objects |= parameters["num_consts"] > 0
            parameters = {"call_jaxpr": parameters["call_jaxpr"]}
        elif name == "jit":
            inner = _fingerprint_of_jitted(parameters.pop("jaxpr"))
            self.words.append(inner.digest.hex())
            self.objects.append(inner.objects)
            self.user_objects |= inner.holds_user_objects
            self.while_loop |= inner.has_while_loop
        elif (operation := _jaxpr.high_level_operation(equation)) and _is_all_jax(operation):
            self.objects += [type(operation), jax.tree.structure(operation.in_avals)]
            parameters = operation.params
        self.read(parameters)

    def _read_rule(self, equation: JaxprEqn) -> None:
        """JAX traces a custom rule only when it differentiates, so that is done here."""
        self.custom_rules = True
        if self.within is None:
            return
        digest = fingerprint(equation.params["call_jaxpr"], None).digest
        if digest in self.within:  # A rule mostly calls its own function.
            return
        try:
            rule = fingerprint(_derivative(equation), (*self.within, digest))
        except Exception:  # Nothing is known of the rule, so the program is equal to no other.
            self.objects.append(object())
            return
        self.words.append(rule.digest.hex())
        self.objects.append(rule.objects)
        self.user_objects |= rule.holds_user_objects

    def read(self, value: Any) -> None:
        if isinstance(value, (np.ndarray, np.generic, jax.Array)):
            self._read_array(value)
        elif isinstance(value, _PLAIN):
            self.words.append(repr(value))
        elif isinstance(value, _jaxpr.PROGRAMS):
            self.read_program(value)
        elif isinstance(value, (tuple, list, dict)):
            self.words.append(f"{type(value).__name__}:{len(value)}")
            for item in itertools.chain(*value.items()) if isinstance(value, dict) else value:
                self.read(item)
        elif isinstance(value, types.FunctionType):
            self._read_function(value)
        elif callable(value) and _is_from_jax(type(value)) and dataclasses.is_dataclass(value):
            # JAX's wrapper of a callback.
            self.read([getattr(value, field.name) for field in dataclasses.fields(value)])
        else:
            self._read_object(value)

    def _read_array(self, array: Any) -> None:
        self.user_objects |= isinstance(array, jax.Array) or array.nbytes > _TABLE_BYTES
        if isinstance(array, jax.core.Tracer) or not getattr(array, "is_fully_addressable", True):
            self._read_object(array)
            return
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        contents = hashlib.blake2b(np.asarray(array).tobytes(), digest_size=16).hexdigest()
        self.words.append(f"{array.dtype}{array.shape}={contents}")

    def _read_function(self, function: types.FunctionType) -> None:
        """A function that the program calls on the host. Each trace may have defined it anew."""
        self.words.append(function.__qualname__)
        self.objects += [function.__code__, _Identity(function.__globals__)]
        self.read((function.__defaults__, function.__kwdefaults__))
        cells = function.__closure__ or ()
        if _is_from_jax(function):  # JAX wraps the user's function, and never changes the wrapper.
            self.read([cell.cell_contents for cell in cells])
        else:
            self.user_objects = True
            self.objects += map(_Identity, cells)

    def _read_object(self, value: Any) -> None:
        self.words.append(type(value).__name__)
        from_jax = _is_from_jax(type(value)) and type(value).__hash__ is not None
        is_function = callable(value) and not isinstance(value, jax.sharding.Mesh)
        self.user_objects |= is_function or not from_jax
        if isinstance(value, (types.MethodType, types.BuiltinMethodType)) or from_jax:
            self.objects.append(value)  # These compare by what they stand for.
        else:
            self.objects.append(_Identity(value))


def _derivative(equation: JaxprEqn) -> Any:
    """The program of a custom function's derivative with respect to all of its arguments."""
    count, types = equation.params["num_consts"], [atom.aval for atom in equation.invars]
    inputs: list[Any] = [Var(aval) for aval in types]
    outputs = [Var(variable.aval) for variable in equation.outvars]
    alone = equation.replace(invars=inputs, outvars=outputs)
    jaxpr = _jaxpr.unwrapped(equation.params["call_jaxpr"]).replace(
        constvars=[], invars=inputs, outvars=outputs, eqns=[alone], effects=equation.effects
    )

    def derivative(*values: Any) -> Any:
        moving = {i: v for i, v in enumerate(values) if i >= count and _is_inexact(v)}

        def call(moving: dict[int, Any]) -> list[Any]:
            results = evaluate(jaxpr, [moving.get(i, v) for i, v in enumerate(values)])
            return list(filter(_is_inexact, results))

        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, (moving,), (moving,))
        results, pull_back = jax.vjp(call, moving)
        return results, pull_back(results)

    return jax.make_jaxpr(derivative)(*types)


def _is_inexact(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, np.inexact)


class _Identity:
    """An object that is equal only to itself, whatever its own class says."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self._value is other._value

    def __hash__(self) -> int:
        return id(self._value)


def _is_all_jax(operation: Any) -> bool:
    """Whether its parameters say all about it. A function of the user's may read anything."""
    functions = [value for value in operation.params.values() if callable(value)]
    return _is_from_jax(type(operation)) and all(
        isinstance(function, types.FunctionType) and _is_from_jax(function)
        for function in functions
    )


def _is_from_jax(definition: Any) -> bool:
    return str(definition.__module__).partition(".")[0] in ("jax", "jaxlib")
