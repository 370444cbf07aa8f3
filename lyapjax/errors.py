"""The exceptions that lyapjax raises, and the stages of a solve that one can name."""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from lyapjax.transfers.result import Transfer


class Stage(NamedTuple):
    """One step on the way to a transfer: its cost, Newton iterations and final residual."""

    name: str
    cost: float
    iterations: int
    residual: float


class LyapjaxError(Exception):
    """Base of every error that lyapjax raises on purpose."""


class InputError(LyapjaxError, ValueError):
    """The request is wrong as given. The command line exits with 2.

    `key` is the dotted name of the argument or mission key at fault, when there is one.
    """

    def __init__(self, problem: str, key: str = "") -> None:
        super().__init__(f"{key}: {problem}" if key else problem)
        self.problem = problem
        self.key = key


class SolveError(LyapjaxError, RuntimeError):
    """The request is valid, but no solution was found. The command line exits with 3.

    `stages` holds the stages that succeeded before `stage` failed. If a search on a date had solved
    the mission in the CR3BP, `circular` is that transfer.
    """

    circular: "Transfer | None" = None

    def __init__(
        self,
        stage: str,
        reason: str,
        advice: str,
        residual: float | None = None,
        stages: tuple[Stage, ...] = (),
    ) -> None:
        super().__init__(stage, reason, advice, residual, stages)
        self.stage = stage
        self.reason = reason
        self.advice = advice
        self.residual = residual
        self.stages = stages

    def __str__(self) -> str:
        reached = "" if self.residual is None else f" (residual {self.residual:.1e})"
        return f"stage '{self.stage}' failed: {self.reason}{reached}. {self.advice}"
