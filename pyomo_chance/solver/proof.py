"""The end game of both methods: make the oracle accurate, then close the gap."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .direction import Step
from .problem import Point
from .search import Search

_FEW_INPUTS = 8  # up to which a cheap function gets tangents along every axis, even if the bound is finite without


def rough(search: Search, point: Point, step: Step) -> list[int]:
    """The nodes whose integration error matters at this point and is not yet within the tolerance."""
    found = []
    for k, (node, tangent) in enumerate(zip(search.problem.nodes, point.tangents, strict=True)):
        if tangent and tangent.error:
            slack = tangent.value - search.levels.get(node.output, -math.inf)
            if step.node_prices[k] > 0 or slack < tangent.error:
                found.append(k)
    return found


def refine(search: Search, point: Point, nodes: list[int]) -> Point:
    problem = search.problem
    for node in (problem.nodes[k] for k in nodes):
        node.function.refine(point.values[node.inputs] * problem.unit[node.inputs])
    return problem.evaluate(point.values)


def add_closing_cuts(search: Search, point: Point, step: Step) -> None:
    """Cuts that pin the bound LP's solution near a point that is all but optimal."""
    problem = search.problem
    # What a unit of each column is worth to the rest of the problem.
    worth = problem.cost - problem.rows.T @ step.prices.rows - step.prices.columns
    for node, tangent, price in zip(problem.nodes, point.tangents, step.node_prices, strict=True):
        if tangent is None or price <= 0:
            continue
        at = point.values[node.inputs]
        if node.function.sampled:
            # Any gradient within a standard error of the estimate is as good; take the one that optimality asks for.
            change = np.clip(
                worth[node.inputs] / price - tangent.gradient, -tangent.gradient_error, tangent.gradient_error
            )
            search.add_cut(node, at, replace(tangent, gradient=tangent.gradient + change))
        elif not node.function.oracle and (len(at) <= _FEW_INPUTS or search.relaxed == -math.inf):
            reach = np.maximum(4 * np.abs(step.values[node.inputs] - at), 1e-5 * np.maximum(1, np.abs(at)))
            if len(at) > _FEW_INPUTS and tangent.curvature is not None:
                # As far out as costs the bound a small share of the gap.
                bend = np.maximum(price * np.diag(tangent.curvature), 1e-12)
                reach = np.minimum(np.sqrt(search.allowance(point, step) / bend / 8), 1.0)
            for shift in np.vstack([np.diag(reach), -np.diag(reach)]):
                moved = np.clip(at + shift, problem.lower[node.inputs], problem.upper[node.inputs])
                if nearby := problem.tangent(node, moved):
                    search.add_cut(node, moved, nearby)


def probe(search: Search, point: Point, step: Step) -> Point | None:
    """A point toward the bound LP's solution. Its cuts raise the bound, or it improves on `point`."""
    lowest, inputs = search.lowest, search.problem.inputs
    if lowest is None:
        at = point.values[inputs]
        with search.bounds.within(inputs, at - np.maximum(1, np.abs(at)), at + np.maximum(1, np.abs(at))):
            lowest = search.bounds.solve().values
        if lowest is None:
            return None
    gap, allowed = (point.objective - search.problem.cost @ lowest, search.allowance(point, step))
    share = min(math.sqrt(allowed / max(gap, 1e-300)), 1.0)
    found = search.problem.evaluate(point.values + max(share, 1e-3) * (lowest - point.values))
    search.learn(found)
    search.directions.remember(found)
    return found
