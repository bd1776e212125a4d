"""The bound LP: the linear rows, the floors of (7.4) and every cut. It relaxes a convex problem."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..probability.estimate import Array
from .lp import LinearProgram, Row, Solution
from .monitor import Monitor
from .problem import Prices, Problem

_STALE = 30  # solves for which a cut may stay slack before it is dropped


class BoundLP:
    def __init__(self, problem: Problem, monitor: Monitor, integer: bool = False) -> None:
        self._problem, self._keep_all = problem, integer
        self.lp = LinearProgram(problem, "master" if integer else "bound", monitor, integer)
        self.lp.set_cost(np.flatnonzero(problem.cost), problem.cost[problem.cost != 0])
        self.lower, self.upper = np.maximum(problem.lower, problem.floor), problem.upper.copy()
        self._apply(np.flatnonzero(problem.floor > problem.lower))
        columns, levels = problem.required
        self.required = self.lp.add_rows(
            Row(np.array([k]), np.ones(1), level) for k, level in zip(columns, levels, strict=True)
        )
        self._cuts: dict[Any, int] = {}  # the last solve that each one limited
        self._solves = 0

    def _apply(self, columns: Array) -> None:
        self.lp.set_bounds(columns, self.lower[columns], self.upper[columns])

    def fix(self, columns: Array, values: Array) -> None:
        self.lower[columns] = self.upper[columns] = values
        self._apply(columns)

    @contextmanager
    def within(self, columns: Array, lower: Array, upper: Array | float = np.inf) -> Iterator[None]:
        """Tighter bounds for a while."""
        self.lp.set_bounds(columns, np.maximum(self.lower[columns], lower), np.minimum(self.upper[columns], upper))
        yield
        self._apply(columns)

    def add(self, cuts: Iterable[Row]) -> None:
        self._cuts |= dict.fromkeys(self.lp.add_rows(cuts), self._solves)

    def prices(self) -> Prices:
        return Prices(self.lp.duals(self.lp.problem_rows), self.lp.duals(self.required), self.lp.reduced_costs())

    def solve(self, gap: float | None = None) -> Solution:
        if self._solves % _STALE == _STALE - 1:
            stale = [row for row, last in self._cuts.items() if last < self._solves - _STALE]
            self._cuts = {row: last for row, last in self._cuts.items() if last >= self._solves - _STALE}
            self.lp.remove_rows(stale)
        solution = self.lp.solve(gap)
        if solution.values is not None and not self._keep_all:
            self._solves += 1
            rows = list(self._cuts)
            self._cuts |= dict.fromkeys(itertools.compress(rows, self.lp.duals(rows)), self._solves)
        return solution
