"""Tangents as rows of an LP."""

from __future__ import annotations

import numpy as np

from ..probability.estimate import Array
from .lp import SMALLEST, Row
from .problem import FEASIBLE, Cuts, Node, Problem, Tangent

_STEEPEST = 1e7  # beyond, a row is scaled down; if its output would vanish then, it is of no use


def tangent_row(problem: Problem, node: Node, at: Array, value: float, gradient: Array) -> Row:
    """output <= value + gradient @ (inputs - at)"""
    inputs, place = np.unique(node.inputs, return_inverse=True)
    slopes, centre = np.bincount(place, gradient, len(inputs)), np.zeros(len(inputs))
    centre[place] = at
    shrink = max(np.abs(slopes).max(initial=0) / _STEEPEST, 1.0)
    # A slope that HiGHS would drop gives way to the most that it can add within the bounds.
    tiny = np.abs(slopes) <= SMALLEST * shrink
    room = np.where(slopes > 0, problem.upper[inputs] - centre, centre - problem.lower[inputs])[tiny]
    limit = value + np.abs(slopes[tiny]) @ np.clip(room, 0, 1e2) - slopes[~tiny] @ centre[~tiny]
    columns, coefficients = np.append(inputs[~tiny], node.output), np.append(-slopes[~tiny], 1.0)
    return Row(columns, coefficients / shrink, upper=limit / shrink)


def cut(problem: Problem, node: Node, at: Array, tangent: Tangent, level: float | None) -> Row | None:
    """The valid cut that this tangent gives, if any. `level` is the least value required of the node."""
    function, value = node.function, tangent.value + tangent.lift
    outside = function.region is not None and (at * problem.unit[node.inputs] < function.region - 1e-9).any()
    if function.cuts is Cuts.NONE or outside:
        return None
    if function.cuts is Cuts.LEVEL:
        if level is None or value > level + max(0.2 * tangent.band, 10 * FEASIBLE):
            return None
        value = level
    if np.abs(tangent.gradient).max(initial=0) * SMALLEST > _STEEPEST * 1e-3 or abs(value) > 1e12:
        return None
    return tangent_row(problem, node, at, value, tangent.gradient)


def excess(row: Row, values: Array) -> float:
    """By how much `values` violate a cut."""
    return float(row.coefficients @ values[row.columns] - row.upper)
