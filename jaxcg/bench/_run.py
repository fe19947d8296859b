"""The record of one solve."""

from typing import NamedTuple

Case = tuple[str, int, int]


class Run(NamedTuple):
    """One method on one problem from one start; a row of a result file.

    Attributes:
        problem: The problem's name.
        n: Its number of variables.
        start: 0 for the standard start, otherwise the number of the perturbed copy.
        method: The method's label.
        solved: Whether the protocol's test holds at the returned point, within its budget.
        status: Why the solver stopped: the name of a `jaxcg.Status`. A peer that gave up for a
            reason of its own has `STALLED`.
        nit: Iterations.
        nfev: Values computed.
        njev: Gradients computed.
        fun: The value at the returned point.
        grad_norm: The gradient's norm there, in the protocol's norm.
        seconds: Wall time, without compilation.
        protocol: The protocol's name.
        setup: Checksums of the protocol, the method and the start, which guard a resumed run.
        nrestart: The iterations after the first that went along steepest descent, in place of
            the method's direction. It is `None` for a peer, and in a file that lacks the column.
        nnan: The iterations whose β was NaN or infinite, likewise.
    """

    problem: str
    n: int
    start: int
    method: str
    solved: bool
    status: str
    nit: int
    nfev: int
    njev: int
    fun: float
    grad_norm: float
    seconds: float
    protocol: str
    setup: str
    nrestart: int | None = None
    nnan: int | None = None

    @property
    def case(self) -> Case:
        """What was solved: `(problem, n, start)`."""
        return self.problem, self.n, self.start

    @property
    def cost(self) -> int:
        """`nfev + 3 njev`, the weighted count of Hager and Zhang."""
        return self.nfev + 3 * self.njev


def check_name(name: object, what: str) -> None:
    """Refuse a name that would not come back unchanged from a result file."""
    if not (isinstance(name, str) and name and name.isprintable() and name == name.strip()):
        raise ValueError(
            f"{what} must be one line of printable text with no space at either end, not {name!r}."
        )
