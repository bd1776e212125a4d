"""Which chance constraints a report or a validation is about."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData

from ..errors import ChanceError
from ..modeling.constraint import ChanceConstraintData
from ..modeling.function import probability_calls
from ..modeling.joint import Joint


def subjects(model: Any, caller: str) -> list[Joint]:
    """The active ones and the objective's; failing those, the inactive ones, as after a transformation."""
    if not isinstance(model, BlockData) or not model.parent_component().is_constructed():
        raise ChanceError(f"{caller} needs a constructed Pyomo model, as in {caller}(m).")
    blocks = model.block_data_objects(active=True)
    constraints = (c for block in blocks for c in block.component_data_objects(pyo.Constraint, descend_into=False))
    members = [constraint for constraint in constraints if isinstance(constraint, ChanceConstraintData)]
    objectives = model.component_data_objects(pyo.Objective, active=True)
    maximised = {id(call._fcn.member) for objective in objectives for call in probability_calls(objective.expr)}
    if not members:
        raise ChanceError(f"{caller}: the model has no ChanceConstraint.")
    return [Joint.of(member) for member in [m for m in members if m.active or id(m) in maximised] or members]
