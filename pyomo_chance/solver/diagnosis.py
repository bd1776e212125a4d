"""Say why a model is infeasible: its ordinary constraints, one chance constraint, or several together."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo.core.expr.visitor import replace_expressions

from ..errors import listing
from ..modeling.affine import number
from ..modeling.joint import Joint
from .outcome import Outcome, Status
from .reading import Reading

_MOST_SUSPECTS = 25  # chance constraints that are tried alone

Solve = Callable[[list[Any], Any], Outcome]  # of these constraints, with this objective


def diagnose(reading: Reading, suspects: list[Any], solve: Solve) -> str:
    """`suspects` are the chance constraints that phase one could not meet; they are tried first."""
    ordinary = reading.ordinary
    joints = sorted((s.joint for s in reading.structures), key=lambda j: all(j.member is not s for s in suspects))
    if not joints or solve(ordinary, None).status is Status.INFEASIBLE:
        return "The ordinary constraints and bounds are infeasible on their own, whatever the probabilities."
    for joint in joints[:_MOST_SUSPECTS]:
        if len(joints) == 1 or solve([*ordinary, joint.member], None).status is Status.INFEASIBLE:
            return f"{joint.name} cannot reach its probability of {joint.level:.8g}" + _shortfall(
                joint, ordinary, solve
            )
    tried = "Each chance constraint" if len(joints) <= _MOST_SUSPECTS else f"Each of the first {_MOST_SUSPECTS} tried"
    return (
        f"{tried} can be met alone, but not all together: {listing(joint.name for joint in joints)}. "
        "Lower some of their levels."
    )


def _shortfall(joint: Joint, ordinary: list[Any], solve: Solve) -> str:
    if joint.discrete:
        return " in its scenarios. Lower the level; frontier(...) shows which levels can be met."
    best = solve(ordinary, joint.member)
    if best.status is Status.INFEASIBLE:
        return ": the highest attainable probability is 0, since a row with nothing random in it cannot hold."
    if not best.values and best.objective is None:
        return ": the highest attainable probability is 0 or too small to compute."
    word = "attainable" if best.status is Status.OPTIMAL or not best.objective else "found"
    digits = max(6, 4 - int(np.log10(max(1 - (best.objective or 0), 1e-12))))
    message = f": the highest {word} probability is {best.objective or 0:.{digits}g}."
    fixed = {id(variable): value for variable, value in best.values.items()}
    risks = joint.function.row_risks([number(replace_expressions(argument, fixed)) for argument in joint.arguments])
    worst = [k for k in np.argsort(-risks, kind="stable") if risks[k] >= 0.05 * risks.max() > 0]
    rows = listing(f"{joint.function.layout.labels[k]!r} (fails with {risks[k]:.3g})" for k in worst)
    return f"{message} The rows that carry the risk there: {rows}. Lower the level, or give those rows room."
