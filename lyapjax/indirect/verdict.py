"""How a solve can end, as a code that a trace can return, and in words."""

import enum


class Verdict(enum.IntEnum):
    """How a solve ended."""

    CONVERGED = 0
    BAD_INPUT = 1
    BAD_START = 2
    STALLED = 3
    NO_BURNS = 4
    TOO_LOW = 5
    NO_MINIMUM = 6
    NO_REFERENCE_ORBIT = 7
    NO_ROOM = 8
    SPENT = 9
    NO_ECLIPSES = 10


REASONS = {
    Verdict.CONVERGED: "",
    Verdict.BAD_INPUT: "an argument is not finite, is out of its range, or did not converge",
    Verdict.BAD_START: "the transfer that it was refined from had not converged",
    Verdict.STALLED: (
        "the continuation stalled on the way: the engine may be too weak for this route, "
        "or the change too large"
    ),
    Verdict.NO_BURNS: "no set of burns was found that agrees with its switching function",
    Verdict.TOO_LOW: "the flight could not be kept above the altitude limits",
    Verdict.NO_MINIMUM: "the end points did not settle at a minimum",
    Verdict.NO_REFERENCE_ORBIT: (
        "no coast was found that follows the periodic orbit for two revolutions on that date"
    ),
    Verdict.NO_ROOM: "its burns need more arcs than fit under jit or vmap; refine it without those",
    Verdict.SPENT: "the budget of iterations ran out on the way; try a smaller change",
    Verdict.NO_ECLIPSES: "the edges of its eclipses could not be made exact",
}
