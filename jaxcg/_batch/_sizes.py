"""How an eager batch is divided, so that it fits its device and shares its program with others."""

from typing import Any, NamedTuple

from jaxcg._base import _device
from jaxcg._batch import _schedule, _threads
from jaxcg._batch._footprint import Footprint
from jaxcg._batch._schedule import FEW_LANES, Schedule, Target, power_of_two

# So many problems, or bytes of them, cost next to nothing to make room for.
_FREE_PROBLEMS, _FREE_BYTES = 4096, 2**22
# Room grows fourfold up to this many problems, to save compilations, and then twofold.
_COARSE_UP_TO = 2**14
# A CPU gains nothing from a larger chunk than this, if each lane gets several problems from it.
_CPU_BYTES, _SEVERAL = 2**27, 8

# Chunks differ in cost, so each thread takes several, and none is left long with the last.
_CHUNKS_PER_THREAD = 8
# But lanes fall idle at the end of each chunk, so their chunks should hold this many for each lane.
_PROBLEMS_PER_LANE = 128
# And a chunk takes time to hand over, which its problems repay once their values cost this in all.
_CHUNK_COST, _SOLVER_COST = 2**19, 2000


class Sizes(NamedTuple):
    lanes: int | None
    capacity: int  # The problems that the program has room for.
    length: int  # Those in one chunk.
    threads: int


def choose(requested: Schedule, device: Any, problem: Footprint, size: int, threads: int) -> Sizes:
    """The sizes for a batch of `size` problems, on at most this many threads."""
    target = Target.of(device)
    lanes = _schedule.choose_lanes(requested, target, problem, size)
    uses_threads = target.is_cpu and (lanes or 0) <= FEW_LANES
    capacity = _capacity(size, lanes or 0, uses_threads, target, problem)
    lanes = lanes and min(lanes, capacity, _rounded_up(size, coarsely=not target.is_cpu))
    _check_memory(size, lanes or 1, problem, device)
    affordable = target.budget // ((lanes or 1) * problem.lane)
    threads = max(min(threads, _threads.cores(), affordable), 1) if uses_threads else 1
    return Sizes(lanes, capacity, min(_share(size, threads, lanes, problem), capacity), threads)


def _capacity(size: int, lanes: int, uses_threads: bool, target: Target, problem: Footprint) -> int:
    each, wanted = problem.rows + problem.result, _rounded_up(size, coarsely=True)
    if uses_threads:
        wanted = min(wanted, lanes * _PROBLEMS_PER_LANE)
    if target.is_cpu:
        wanted = min(wanted, power_of_two(max(_CPU_BYTES // each, _SEVERAL * lanes)))
    free = min(_FREE_PROBLEMS, power_of_two(_FREE_BYTES // each))
    if not lanes:
        # More room would gain a loop nothing. With large arrays XLA may also hand its work to
        # threads of its own, where a callback in the objective does not see the caller's settings.
        free = min(free, power_of_two(_SEVERAL * _worth_a_chunk(problem)))
    room = min(target.budget, _device.budget(_device.host()))  # A chunk passes through the host.
    return min(max(free, wanted), power_of_two(room // each))


def _worth_a_chunk(problem: Footprint) -> int:
    """The fewest problems that repay a loop the handing over of a chunk."""
    return -(-_CHUNK_COST // (problem.cost + _SOLVER_COST))


def _rounded_up(size: int, coarsely: bool) -> int:
    """The next power of two, or `coarsely` of four."""
    bits = (size - 1).bit_length()
    return 1 << (bits + bits % 2 if coarsely and size < _COARSE_UP_TO else bits)


def _share(size: int, threads: int, lanes: int | None, problem: Footprint) -> int:
    """A length of chunk with which every thread can take the same number of chunks."""
    if threads == 1:
        return size
    least = lanes * _PROBLEMS_PER_LANE if lanes else _worth_a_chunk(problem)
    chunks = min(max(size // (threads * least), 1), _CHUNKS_PER_THREAD)
    return -(-size // (threads * chunks))


def _check_memory(size: int, lanes: int, problem: Footprint, device: Any) -> None:
    """Refuse a batch that cannot fit, since JAX may hang when an allocation fails."""
    # The chunks of the results exist beside the whole.
    if 2 * (needed := size * problem.result) > (limit := _device.host_memory()):
        raise MemoryError(
            f"The results of {size:,} problems take {_gib(needed)}, and twice that to collect, "
            f"but this process has {_gib(limit)}. Split the batch, or ask for less history, aux "
            "or curvature."
        )
    needed, room = lanes * (problem.rows + problem.state), _device.reported_memory(device)
    if room is not None and needed > room:
        raise MemoryError(
            f"Solving {lanes:,} of these problems at a time takes at least {_gib(needed)}, but the "
            f"device has {_gib(room)}. Ask for fewer lanes, or for less memory or history."
        )


def _gib(size: int) -> str:
    return f"{size / 2**30:,.1f} GiB"
