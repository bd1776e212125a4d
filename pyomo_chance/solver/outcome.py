"""Why a solve stopped, and what it found."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from pyomo.common.collections import ComponentMap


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


class Stop(Exception):
    """Ends a solve from any depth; the best point and the bound so far are still returned."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status = status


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
