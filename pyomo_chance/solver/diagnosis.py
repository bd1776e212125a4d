"""Say why a model is infeasible: its ordinary constraints, one chance constraint, or several together."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core.expr.visitor import replace_expressions

from ..errors import listing
from ..modeling.affine import number
from ..modeling.joint import Joint
from ..probability.estimate import OutOfTime
from .monitor import Monitor
from .outcome import STOPS, Outcome, Status
from .reading import Reading
from .run import Run

_MOST_SUSPECTS = 25  # chance constraints that are tried alone
_LEAST_SECONDS, _TIMES_THE_SOLVE = 60.0, 20.0  # for all of the diagnosis
_STEP = 1e-5  # in the level of a constraint on scenarios; a MIP tells no finer ones apart


def diagnose(reading: Reading, suspects: list[Any], monitor: Monitor) -> str:
    """`suspects` are the chance constraints that phase one could not meet; they are tried first."""
    joints = sorted((s.joint for s in reading.structures), key=lambda j: all(j.member is not s for s in suspects))
    quiet = monitor.quiet(max(_LEAST_SECONDS, _TIMES_THE_SOLVE * monitor.seconds))
    try:
        return _Diagnosis(reading.ordinary, quiet).cause(joints)
    except STOPS:
        return "The model is infeasible; the search for the cause was cut short."


class _Diagnosis:
    def __init__(self, ordinary: list[Any], monitor: Monitor) -> None:
        self._ordinary, self._monitor = ordinary, monitor

    def _solve(self, *joints: Joint, maximised: Joint | None = None) -> Outcome:
        run = Run(Reading([*self._ordinary, *joints], maximised, self._monitor), self._monitor)
        found = run.outcome()
        if found.status in (Status.TIME, Status.INTERRUPTED):
            raise OutOfTime
        # Where every point has probability zero, the nearest one still shows which rows are at fault.
        return found if found.objective is not None else replace(found, values=run.nearest_values())

    def cause(self, joints: list[Joint]) -> str:
        if not joints or self._solve().status is Status.INFEASIBLE:
            return "The ordinary constraints and bounds are infeasible on their own, whatever the probabilities."
        for joint in joints[:_MOST_SUSPECTS]:
            alone = Outcome(Status.INFEASIBLE, "") if len(joints) == 1 else self._solve(joint)
            if alone.objective is None:
                verb = "cannot" if alone.status is Status.INFEASIBLE else "does not seem to"
                return f"{joint.name} {verb} reach its probability of {joint.level:.8g}{self._shortfall(joint)}"
        tried = "Each chance constraint" if len(joints) <= _MOST_SUSPECTS else f"Each of the first {_MOST_SUSPECTS}"
        return (
            f"{tried} can be met alone, but not all together: {listing(joint.name for joint in joints)}. "
            "Lower some of their levels."
        )

    def _shortfall(self, joint: Joint) -> str:
        try:
            best = self._highest_count(joint) if joint.discrete else self._solve(maximised=joint)
        except OutOfTime:
            return ". Lower the level; the search for the highest one was cut short."
        if best.status is Status.INFEASIBLE:
            return ": the highest attainable probability is 0, since its rows can never hold together."
        if best.objective is None and not best.values:
            return ": the highest attainable probability is 0 or too small to compute."
        word = "attainable" if best.status is Status.OPTIMAL or not best.objective else "found"
        digits = max(6, 4 - int(math.log10(max(1 - (best.objective or 0), 1e-12))))
        risks = joint.function.row_risks(_arguments(joint, best))
        worst = [k for k in np.argsort(-risks, kind="stable") if risks[k] >= 0.05 * risks.max() > 0]
        rows = listing(f"{joint.function.layout.labels[k]!r} (fails with {risks[k]:.3g})" for k in worst)
        return (
            f": the highest {word} probability is {best.objective or 0:.{digits}g}. "
            f"The rows that carry the risk there: {rows}. Lower the level, or give those rows room."
        )

    def _highest_count(self, joint: Joint) -> Outcome:
        """Bisect on the level. A feasible point lifts the lower end to the probability that it really has."""
        best, low, high = Outcome(Status.INFEASIBLE, ""), 0.0, joint.level
        with suppress(OutOfTime):
            while high > low + _STEP:
                level = (low + high) / 2 if high - low > 0.01 else low + _STEP
                found = self._solve(replace(joint, level=level))
                if found.objective is None:
                    high = level
                else:
                    low = max(joint.function.measure(_arguments(joint, found)).probability, level)
                    best = replace(found, objective=low)
            return best
        if best.objective is None:
            raise OutOfTime
        return replace(best, status=Status.TIME)


def _arguments(joint: Joint, outcome: Outcome) -> list[float]:
    fixed = {id(variable): value for variable, value in outcome.values.items()}
    return [number(replace_expressions(argument, fixed)) for argument in joint.arguments]
