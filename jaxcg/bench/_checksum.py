"""Checksums that tell whether stored runs came from the present settings."""

import dataclasses
import functools
import numbers
import zlib
from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType
from typing import Any

import jax
import numpy as np


def checksum(thing: Any) -> str:
    """Eight hexadecimal digits that are the same in every process for the same settings.

    A function counts by its code and by the numbers and functions that it refers to, so a rule
    that was edited no longer passes for the one that was run.
    """
    total = 0
    for part in _parts(thing, {}):
        total = zlib.crc32(part + b";", total)
    return f"{total:08x}"


def _parts(thing: Any, seen: dict[int, Any]) -> Iterator[bytes]:
    if isinstance(thing, bytes):
        yield thing
    elif thing is None or isinstance(thing, str | numbers.Number):
        yield str(thing).encode()
    elif isinstance(thing, np.ndarray | jax.Array):
        yield f"{thing.dtype}{thing.shape}".encode()
        if isinstance(thing.dtype, np.dtype):  # Not a random key, which NumPy cannot hold.
            yield np.asarray(thing).tobytes()
    elif id(thing) not in seen:  # A function may refer to itself.
        for member in _members(thing):
            yield from _parts(member, seen | {id(thing): thing})


def _members(thing: Any) -> list[Any]:
    if isinstance(thing, Mapping):
        return sorted(thing.items(), key=lambda item: str(item[0]))
    if isinstance(thing, list | tuple):
        return list(thing)
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, CodeType):
        return [thing.co_code, thing.co_consts, thing.co_names]
    if isinstance(thing, FunctionType):
        return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, *_references(thing)]
    if dataclasses.is_dataclass(thing) and not isinstance(thing, type):
        fields = (getattr(thing, field.name) for field in dataclasses.fields(thing))
        return [type(thing).__name__, *fields]
    return [type(thing).__name__, getattr(thing, "__wrapped__", None)]


def _references(function: FunctionType) -> Iterator[Any]:
    """What a function closes over, and the global numbers and neighbouring functions it names."""
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    for name in function.__code__.co_names:
        value = function.__globals__.get(name)
        neighbour = isinstance(value, FunctionType) and value.__module__ == function.__module__
        if neighbour or isinstance(value, numbers.Number):
            yield value
