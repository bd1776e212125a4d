"""The direction LP: the problem linearised at a point, with its curvature in LP form.

With B'B the curvature and w = B (v - v_k), the cost gains each w_j ** 2 / 2 as a ladder of segments
whose widths double. So one LP gives a Newton step to within a third, at any scale.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..probability.estimate import Array
from .cuts import cut, excess, tangent_row
from .lp import LinearProgram, Row
from .metric import Metric
from .monitor import Monitor
from .outcome import SEEMS_UNBOUNDED, Status, Stop
from .problem import Cuts, Point, Prices, Problem

_RUNGS = np.r_[0.0, 4.0 ** np.arange(-10, -6), 2.0 ** np.arange(-12, 4), 4.0 ** np.arange(2, 6)]
_WIDTHS = np.r_[np.diff(_RUNGS)[:-1], np.inf]
_SLOPES = (_RUNGS[1:] + _RUNGS[:-1]) / 2
_TO_EDGE = 0.05  # share of its distance from the edge of a domain that a step must leave
_MOST_FALL = 0.25  # further in one step, nearly parallel faces end up hidden behind each other
_BUNDLE = 6  # recent points whose cuts join the LP; they show it the kinks
_MOST_PENALTY = 1e9


@dataclass(frozen=True)
class Step:
    values: Array
    model: float  # the objective there, with the curvature's cost
    short: Array  # what each requirement still lacks
    length: float  # relative to the trust box
    node_prices: Array
    prices: Prices


class DirectionLP:
    def __init__(self, problem: Problem, monitor: Monitor) -> None:
        self._problem, self.metric = problem, Metric(problem)
        self._lp = LinearProgram(problem, "direction", monitor)
        self._lower, self._upper = problem.lower.copy(), problem.upper.copy()
        count = len(problem.requirements)
        # Each requirement may fall short at a price, so that the LP always has a solution.
        self._short = self._lp.add_columns(np.zeros(count), np.full(count, np.inf))
        self.penalty = 1e3 * max(1.0, np.abs(problem.cost[problem.depth > 0]).sum(), len(problem.inputs))
        self._ladders: list[int] = []
        self._segments = np.zeros(0, int)
        self._required: list[Any] = []
        self._aims: Array | None = None
        self._passing: list[Any] = []  # rows that last for one solve
        self._recent: list[list[tuple[int, Row]]] = []
        self._node_prices: Array | None = None
        self.radius = 0.5
        self._set_cost()

    def _set_cost(self) -> None:
        used = np.flatnonzero(self._problem.cost)
        costs = (
            self._problem.cost[used],
            np.full(len(self._short), self.penalty),
            np.tile(_SLOPES, 2 * len(self._ladders)),
        )
        self._lp.set_cost(np.r_[used, self._short, self._segments], np.concatenate(costs))

    def raise_penalty(self) -> bool:
        if self.penalty >= _MOST_PENALTY:
            return False
        self.penalty *= 30
        self._set_cost()
        return True

    def fix(self, columns: Array, values: Array) -> None:
        self._lower[columns] = self._upper[columns] = values
        self._lp.set_bounds(columns, values, values)
        self.radius = 0.5

    def remember(self, point: Point) -> None:
        found = []
        for k, (node, tangent) in enumerate(zip(self._problem.nodes, point.tangents, strict=True)):
            if tangent and not node.function.smooth and node.function.cuts is Cuts.ALL and not node.function.assumed:
                row = cut(self._problem, node, point.values[node.inputs], tangent, None)
                found += [(k, row)] if row else []
        self._recent = [*self._recent[-_BUNDLE:], found]

    def _ensure_ladders(self, count: int) -> None:
        if count <= len(self._ladders):
            return
        more = min(max(count, 2 * len(self._ladders)), len(self._problem.inputs)) - len(self._ladders)
        sums = self._lp.add_columns(np.full(more, -np.inf), np.full(more, np.inf))
        segments = self._lp.add_columns(np.zeros(2 * more * len(_WIDTHS)), np.tile(_WIDTHS, 2 * more))
        signs = np.r_[-1.0, np.repeat([1.0, -1.0], len(_WIDTHS))]
        pairs = zip(sums, segments.reshape(more, -1), strict=True)
        self._lp.add_rows(Row(np.r_[total, parts], signs, 0.0, 0.0) for total, parts in pairs)
        self._ladders += sums.tolist()
        self._segments = np.r_[self._segments, segments]
        self._set_cost()

    def solve(self, point: Point, aims: Array) -> Step:
        """`aims` are the slacks to aim for."""
        if self._aims is None or not np.allclose(aims, self._aims, rtol=0.1, atol=0):
            self._lp.remove_rows(self._required)
            self._aims, (columns, levels) = aims, self._problem.required
            pairs = zip(np.column_stack([columns, self._short]), levels + aims, strict=True)
            self._required = self._lp.add_rows(Row(pair, np.ones(2), level) for pair, level in pairs)
        weights = np.zeros(len(self._problem.nodes)) if self._node_prices is None else self._node_prices
        step = self._solve(point, weights)
        # The curvature is weighted by prices, which the LP itself gives: go again if they were far off.
        if np.abs(step.node_prices - weights).sum() > 0.4 * np.maximum(step.node_prices, weights).sum():
            step = self._solve(point, step.node_prices)
        self._node_prices = step.node_prices
        return step

    def _solve(self, point: Point, weights: Array) -> Step:
        problem, lp, here = self._problem, self._lp, point.values
        owners, rows = [], []
        for k, (node, tangent) in enumerate(zip(problem.nodes, point.tangents, strict=True)):
            assert tangent is not None
            owners.append(k)
            rows.append(tangent_row(problem, node, here[node.inputs], tangent.value, tangent.gradient))
        for k, row in (entry for found in self._recent for entry in found):
            if excess(row, here) < -1e-11:
                owners.append(k)
                rows.append(row)
        factor = list(self.metric.factor(point, weights))
        self._ensure_ladders(len(factor))
        for (columns, coefficients), ladder in zip(factor, self._ladders, strict=False):
            kept = np.abs(coefficients) > 1e-8
            columns, coefficients = columns[kept], np.clip(coefficients[kept], -1e7, 1e7)
            centre = float(coefficients @ here[columns])
            rows.append(Row(np.append(columns, ladder), np.append(coefficients, -1.0), centre, centre))
        stale, self._passing = self._passing, lp.add_rows(rows)
        lp.remove_rows(stale)

        inputs, at = problem.inputs, here[problem.inputs]
        reach = self.radius * np.maximum(1.0, np.abs(at))
        lower = np.maximum(self._lower[inputs], np.where(problem.confined[inputs], _TO_EDGE * at, -np.inf))
        upper = np.minimum(self._upper[inputs], at + reach)
        # A tail grows faster than any parabola, so a face falls freely only to its Bonferroni level.
        above = at - np.maximum(problem.safe[inputs], -1e9)
        spare = np.maximum(above, 0) * min(2 * self.radius, 1.0)
        beyond = np.minimum(self.radius, _MOST_FALL * np.maximum(1, -above))
        fall = np.where(problem.safe[inputs] > -np.inf, spare + beyond, reach)
        lp.set_bounds(inputs, np.minimum(np.maximum(lower, at - fall), upper), upper)
        solution = lp.solve(feasible=True)
        if solution.values is None:
            if self.raise_penalty():
                return self._solve(point, weights)
            raise Stop(Status.DIVERGED, SEEMS_UNBOUNDED)

        short = lp.values(self._short)
        shares = -lp.duals(self._passing[: len(owners)]) * [row.coefficients[-1] for row in rows[: len(owners)]]
        move = solution.values[inputs] - at
        return Step(
            solution.values,
            solution.objective - self.penalty * short.sum(),
            short,
            float(np.maximum(move / reach, -move / fall).max(initial=0)),
            np.maximum(np.bincount(owners, shares, len(problem.nodes)), 0),
            Prices(lp.duals(lp.problem_rows), lp.duals(self._required), lp.reduced_costs()),
        )
