"""Why a solve stopped, and what it found."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from pyomo.common.collections import ComponentMap

from ..probability.estimate import OutOfTime

UNBOUNDED = "The objective improves without limit while every constraint holds."
SEEMS_UNBOUNDED = (
    "The variables grow without limit, so the problem seems unbounded, but that is not proven. Bound them."
)


class Status(Enum):
    """The values are the names of Pyomo's termination conditions."""

    OPTIMAL = "optimal"
    LOCAL = "locallyOptimal"
    INFEASIBLE = "infeasible"
    NOT_FOUND = "noSolution"
    UNBOUNDED = "unbounded"
    DIVERGED = "unknown"
    TIME = "maxTimeLimit"
    ITERATIONS = "maxIterations"
    INTERRUPTED = "userInterrupt"
    INACCURATE = "maxEvaluations"
    STALLED = "minStepLength"
    FAILED = "internalSolverError"


MESSAGES = {
    Status.OPTIMAL: "The optimum is proven.",
    Status.STALLED: "The method stopped making progress before the gap closed. Check the model's scaling.",
    Status.NOT_FOUND: "No feasible point was found, but none is ruled out.",
    Status.INFEASIBLE: "The model is infeasible.",
}


class Stop(Exception):
    """Ends a solve from any depth; the best point and the bound so far are still returned."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status = status


STOPS = (Stop, OutOfTime, KeyboardInterrupt)


def why_stopped(stop: BaseException) -> tuple[Status, str]:
    if isinstance(stop, Stop):
        return stop.status, str(stop) or MESSAGES[stop.status]
    if isinstance(stop, OutOfTime):
        return Status.TIME, "The time limit was reached."
    return Status.INTERRUPTED, "The solve was interrupted."


@dataclass(frozen=True)
class Outcome:
    """In the user's units and sense."""

    status: Status
    message: str
    objective: float | None = None  # None without a feasible point
    bound: float | None = None
    values: Any = field(default_factory=ComponentMap)
    duals: dict[Any, float] = field(default_factory=dict)
    reduced_costs: Any = field(default_factory=ComponentMap)
