"""Operations that are written as they are for the compiler's sake.

Only the sums by rows change a result, which they make more accurate.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")
U = TypeVar("U")

# A running float32 sum loses about one digit for each hundredfold in length. Arrays longer than
# this are therefore summed row by row.
_LONG = 2**15
_ROW = 2**10

_for_accelerator = contextvars.ContextVar("for_accelerator", default=False)
_for_lanes = contextvars.ContextVar("for_lanes", default=False)


@contextlib.contextmanager
def _setting(flag: contextvars.ContextVar[bool]) -> Iterator[None]:
    token = flag.set(True)
    try:
        yield
    finally:
        flag.reset(token)


def for_accelerator() -> contextlib.AbstractContextManager[None]:
    """Trace for a device that pays for each kernel and each branch, and little for arithmetic.

    Nothing is then skipped, since the host would have to wait for the condition. And the hints
    that keep a CPU's kernels apart are left out.
    """
    return _setting(_for_accelerator)


def for_lanes() -> contextlib.AbstractContextManager[None]:
    """Trace for `vmap`, under which a `cond` skips nothing, and copies shared data to each lane."""
    return _setting(_for_lanes)


def is_for_accelerator() -> bool:
    return _for_accelerator.get()


def is_distributed(array: Array) -> bool:
    """Whether the array lives on a mesh, where flattening it could move it between devices."""
    return not jax.typeof(array).sharding.mesh.empty


def fusion_barrier(tree: T) -> T:
    """The same values, each computed by a kernel of its own.

    XLA copies cheap arithmetic into every kernel that reads its result, which multiplies the
    program to compile when a long formula has many readers.
    """
    return tree if _for_accelerator.get() else jax.tree.map(lax.optimization_barrier, tree)


def order_after(first: T, scalar: Array) -> tuple[T, Array]:
    """The same values, with every use of `scalar` put after `first` has been computed.

    XLA overwrites a loop's vector in place only if it can tell that all of its readers are done.
    """
    return (first, scalar) if _for_accelerator.get() else lax.optimization_barrier((first, scalar))


def select_after(readers: U, condition: Array, new: T, old: T) -> tuple[U, T]:
    """`readers` as they are, and `new` or `old`, which is chosen only after they are computed.

    A loop can then overwrite `old` in place, although `readers` are computed from it.
    """
    readers, condition = order_after(readers, condition)
    return readers, jax.tree.map(functools.partial(jnp.where, condition), new, old)


def update_if(condition: Array, update: Callable[[T], T], tree: T) -> T:
    """`update(tree)` if `condition` holds, and else `tree`, without computing or copying anything.

    It is a loop of at most one turn, which unlike a `cond` works in place.
    """
    if _for_accelerator.get():
        return jax.tree.map(functools.partial(jnp.where, condition), update(tree), tree)
    carry = (condition, tree)
    return lax.while_loop(lambda c: c[0], lambda c: (~c[0], update(c[1])), carry)[1]


def depending_on(false: Array, tree: T) -> T:
    """The same values, made to depend on a flag that is false but that `update_if` updates.

    XLA would otherwise compute what follows from them ahead of the loop, needed or not.
    """
    return jax.tree.map(lambda array: jnp.where(false, 0, array), tree)


def lazy_select(condition: Array, compute: Callable[[], T], otherwise: T, reads: Any) -> T:
    """`compute()` if `condition` holds, and else `otherwise`, without computing anything.

    `reads` is a tree of arrays that are sharded like those that `compute` reads.
    """
    if _for_accelerator.get() or any(map(is_distributed, jax.tree.leaves(reads))):
        # `vmap` cannot take sharded arrays through a `cond`.
        return update_if(condition, lambda _: compute(), otherwise)
    if _for_lanes.get():
        return jax.tree.map(functools.partial(jnp.where, condition), compute(), otherwise)

    is_needed, is_used = _for_members(condition)

    def chosen() -> T:
        return jax.tree.map(functools.partial(jnp.where, is_used), compute(), otherwise)

    return lax.cond(is_needed, chosen, lambda: otherwise)


@jax.custom_batching.custom_vmap
def _for_members(condition: Array) -> tuple[Array, Array]:
    """Whether the condition holds for any member of a `vmap`; and if so, whether for this one.

    A `cond` whose condition differs between members gives each its own copy of all that it reads.
    """
    return condition, jnp.ones_like(condition)


@_for_members.def_vmap
def _(size: int, is_mapped: Sequence[bool], condition: Array) -> tuple[Any, tuple[bool, bool]]:
    for_any = jnp.any(condition, axis=0) if is_mapped[0] else condition
    return (_for_members(for_any)[0], condition), (False, is_mapped[0])


def with_slice(array: Array, new: Array, index: Array, axis: int) -> Array:
    """The array with `new` at this index of an axis. A CPU writes it in place.

    For an accelerator it is a select, which fuses with its neighbours as a scatter does not.
    """
    if not _for_accelerator.get():
        return lax.dynamic_update_index_in_dim(
            array, new, index, axis, allow_negative_indices=False
        )
    places = lax.broadcasted_iota(index.dtype, array.shape, axis)
    return jnp.where(places == index, jnp.expand_dims(new, axis), array)


def gather(sources: Sequence[Array]) -> Array:
    """A vector whose entries are these scalars, or the same entries of these vectors.

    It is a tree of selects, which unlike a concatenation fuses with all that computes the scalars.
    One that stands in several places is computed once.
    """
    distinct = {id(source): source for source in sources}
    choice = np.array([list(distinct).index(id(source)) for source in sources])
    level = [a if a.ndim else lax.broadcast(a, choice.shape) for a in distinct.values()]
    while len(level) > 1:
        merge = functools.partial(lax.select, jnp.asarray(choice % 2 == 0))
        pairs = list(map(merge, level[::2], level[1::2]))
        level, choice = pairs + level[2 * len(pairs) :], choice // 2
    return level[0]


def fused_reductions(summed: Sequence[Array], sized: Sequence[Array]) -> list[Array]:
    """The sum of each array in `summed`, then the largest magnitude in each of `sized`.

    The arrays have one shape, and all results come from one pass over memory.
    """
    sizes = [jnp.abs(array) for array in sized]
    if any(map(is_distributed, [*summed, *sizes])):
        return [*map(jnp.sum, summed), *map(jnp.max, sizes)]

    if len(summed) + len(sized) == 1 and (array := [*summed, *sized][0]).size > _LONG:
        # XLA stores the terms of a lone reduction before it adds them, but not those of a pair.
        return [fusion_barrier(jnp.stack(fused_reductions([array], [array])))[len(sized)]]

    # Magnitudes have the order of their bits, with NaN above all. As integers they are compared in
    # vector registers, which is ten times faster. The integers are unsigned, because on a GPU `abs`
    # can leave the sign of a NaN set.
    totals = _reduce([*summed, *map(bits, sizes)], len(summed))
    largest = zip(totals[len(summed) :], sizes, strict=True)
    return totals[: len(summed)] + [_normal_or_zero(a, b.dtype) for a, b in largest]


def _normal_or_zero(magnitude: Array, dtype: Any) -> Array:
    """The float with these bits. A subnormal is zero to a CPU, and this makes it so to a GPU."""
    least = np.asarray(1 << jnp.finfo(dtype).nmant, magnitude.dtype)
    kept = lax.select(magnitude < least, lax.full_like(magnitude, 0), magnitude)
    return lax.bitcast_convert_type(kept, dtype)


def merge_reductions(sums: int, left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
    """Combine two partial results: the first `sums` entries add, and the others keep the larger."""
    pairs = enumerate(zip(left, right, strict=True))
    return [lax.add(a, b) if index < sums else lax.max(a, b) for index, (a, b) in pairs]


def bits(array: Array) -> Array:
    """The unsigned integers that have the same bits as these floats."""
    return lax.bitcast_convert_type(array, f"uint{jnp.finfo(array.dtype).bits}")


def _reduce(terms: Sequence[Array], sums: int) -> list[Array]:
    merge = functools.partial(merge_reductions, sums)

    def along(arrays: Sequence[Array], axis: int) -> list[Array]:
        zeros = [np.zeros((), array.dtype) for array in arrays]
        return lax.reduce(list(arrays), zeros, merge, (axis,))

    flat = [term.ravel() for term in terms]
    size = flat[0].size
    if size <= _LONG:
        return along(flat, 0)
    cut = size - size % _ROW
    total = along(along([a[:cut].reshape(-1, _ROW) for a in flat], 1), 0)
    return total if cut == size else merge(total, along([a[cut:] for a in flat], 0))


# Loops whose scalars travel in one vector.
#
# XLA compiles and launches a kernel for each array that a loop carries, and copies many of them on
# every turn. The solver has some thirty scalars, which as one vector need one kernel.

Packed = tuple[Array, list[Array]]

# Among float32 scalars a counter travels as the float with the same bits, since a conversion would
# round it. The offset keeps those bits clear of the subnormals and NaNs.
_OFFSET = np.int32(2**29)


class Packing(Generic[T]):
    """Converts trees like `example`, packing their scalars of type `dtype`, int32 and bool."""

    def __init__(self, example: T, dtype: Any) -> None:
        self._structure: Any
        leaves, self._structure = jax.tree.flatten(example)
        kinds = (dtype, np.int32, np.bool_)
        self._dtype = dtype
        self._types = [a.dtype if a.shape == () and a.dtype in kinds else None for a in leaves]

    def pack(self, tree: T) -> Packed:
        scalars, others = self._split(tree)
        return self._gather(scalars), others

    def unpack(self, packed: Packed) -> T:
        scalars, others = iter(jnp.unstack(packed[0])), iter(packed[1])
        return self._structure.unflatten(
            next(others) if kind is None else _decode(next(scalars), kind) for kind in self._types
        )

    def apply(self, function: Callable[[T], T], packed: Packed) -> Packed:
        """`function` on a packed tree. The scalars that it passes through cost nothing."""
        tree = self.unpack(packed)
        (before, _), (after, others) = self._split(tree), self._split(function(tree))
        sources = [packed[0] if new is old else new for old, new in zip(before, after, strict=True)]
        return self._gather(sources), others

    def loop(
        self, going: Callable[[T], Array], turn: Callable[[Packed], Packed], packed: Packed
    ) -> Packed:
        return lax.while_loop(lambda packed: going(self.unpack(packed)), turn, packed)

    def _split(self, tree: T) -> tuple[list[Array], list[Array]]:
        pairs = list(zip(self._structure.flatten_up_to(tree), self._types, strict=True))
        return [a for a, k in pairs if k is not None], [a for a, k in pairs if k is None]

    def _gather(self, sources: list[Array]) -> Array:
        encoded = {id(a): a if a.ndim else self._encode(a) for a in sources}
        return gather([encoded[id(source)] for source in sources])

    def _encode(self, scalar: Array) -> Array:
        if scalar.dtype == np.int32 and self._dtype == np.float32:
            return lax.bitcast_convert_type(scalar + _OFFSET, np.float32)
        return lax.convert_element_type(scalar, self._dtype)


def _decode(entry: Array, dtype: Any) -> Array:
    if dtype == np.int32 and entry.dtype == np.float32:
        return lax.bitcast_convert_type(entry, np.int32) - _OFFSET
    return lax.convert_element_type(entry, dtype)


def while_loop(going: Callable[[T], Array], turn: Callable[[T], T], start: T, dtype: Any) -> T:
    """`lax.while_loop`, with the scalars of type `dtype`, int32 and bool packed."""
    packing = Packing(start, dtype)
    packed_turn = functools.partial(packing.apply, turn)
    return packing.unpack(packing.loop(going, packed_turn, packing.pack(start)))


def packed_barrier(tree: T, dtype: Any) -> T:
    """`fusion_barrier` for the scalars of a tree, with one kernel for all of them."""
    if _for_accelerator.get():
        return tree
    packing = Packing(tree, dtype)
    scalars, others = packing.pack(tree)
    return packing.unpack((fusion_barrier(scalars), others))


def lazy_update(condition: Array, update: Callable[[T], T], tree: T, dtype: Any, reads: Any) -> T:
    """`lazy_select` of `update(tree)`, with the scalars packed on their way in and out."""
    packing = Packing(tree, dtype)
    packed = packing.pack(tree)
    compute = functools.partial(packing.apply, update, packed)
    return packing.unpack(lazy_select(condition, compute, packed, reads))
