"""Reading the communication out of a compiled program."""

import math
import re

COLLECTIVE = re.compile(
    r"= (.*?) (all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute)(?:-start)?\("
)


def collectives(compiled, within_loops=False):
    """The kind of each collective, with the most numbers in any array that it returns."""
    lines = [
        line for line in compiled.as_text().splitlines() if "while" in line or not within_loops
    ]
    found = filter(None, map(COLLECTIVE.search, lines))
    return [(m[2], max(map(_count, re.findall(r"\[([\d,]*)\]", m[1])))) for m in found]


def _count(shape):
    return math.prod(int(length) for length in shape.split(",") if length)
