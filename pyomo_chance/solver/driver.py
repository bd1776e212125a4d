"""One solve from start to end: read the model, run it, and explain an infeasible one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pyomo.environ as pyo

from ..errors import ChanceError, listing
from .diagnosis import diagnose
from .monitor import Monitor
from .outcome import STOPS, Outcome, Status, why_stopped
from .reading import Reading, active_objective, check_components
from .recognised import recognised
from .run import Run


def solve(model: Any, monitor: Monitor) -> Outcome:
    check_components(model)
    objective = active_objective(model)
    constraints = list(model.component_data_objects(pyo.Constraint, active=True, descend_into=True))
    try:
        reading = Reading(constraints, objective, monitor)
        _check_combination(reading, monitor)
        for line in recognised(reading, monitor) if monitor.talks else ():
            monitor.say(line)
        run = Run(reading, monitor)
    except STOPS as stop:
        return Outcome(*why_stopped(stop))
    outcome = run.outcome()
    if outcome.status is Status.INFEASIBLE:
        return replace(outcome, message=diagnose(reading, run.suspects(), monitor))
    return outcome


def _check_combination(reading: Reading, monitor: Monitor) -> None:
    builder = reading.builder
    if not reading.raw.integer.any():
        return
    integers = [variable.name for k, variable in reading.user_variables if builder.columns[k].integer]
    culprits = listing(integers + [s.joint.name for s in reading.structures if s.joint.discrete])
    if monitor.config.method == "classic":
        raise ChanceError(
            f"method='classic' handles no integer variables or scenarios, and the model has {culprits}. "
            "Use the default method, 'accelerated'."
        )
    if not reading.raw.convex:
        raise ChanceError(
            f"Integer variables and scenarios ({culprits}) are supported only where the rest is convex, and that "
            f"is not established. {builder.doubts[0]}. Fix the integers, or vouch for it with assume_convex."
        )
