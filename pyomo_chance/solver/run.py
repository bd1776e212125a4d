"""The route through the methods for one problem: a start, a descent, and then the integers."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import ChanceError
from .accelerated import descend
from .answer import in_user_terms, user_values
from .classic import zoutendijk
from .integer import outer_approximation
from .monitor import Monitor
from .outcome import MESSAGES, STOPS, UNBOUNDED, Outcome, Status, Stop, why_stopped
from .problem import Point
from .rays import check_linear_ray
from .reading import Reading
from .search import Search
from .start import NoStart, find_start, nearest

_COARSE = 1e-3  # scaled size of the objective's terms below which the LPs' tolerances would blur the gap


class Run:
    def __init__(self, reading: Reading, monitor: Monitor) -> None:
        self._reading, self._monitor = reading, monitor
        self._search = Search(reading.scaled(), monitor)
        self._nearest: Point | None = None  # to feasibility, where there is no feasible point

    def outcome(self) -> Outcome:
        try:
            status = self._route()
            if status is Status.OPTIMAL and (size := self._objective_size()) < _COARSE:
                coarse = self._search.problem.cost_unit
                self._search = Search(
                    self._reading.scaled(coarse * 2 ** round(math.log2(max(size, 1e-9)))), self._monitor
                )
                status = self._route()
            message = MESSAGES.get(status, "")
        except STOPS as stop:
            status, message = why_stopped(stop)
            self._nearest = stop.point if isinstance(stop, NoStart) else None
        if status is Status.UNBOUNDED:
            self._check_dropped_limits()
        return in_user_terms(self._reading, self._search, status, message)

    def _route(self) -> Status:
        search, problem = self._search, self._search.problem
        try:
            if not problem.integer.any():
                return self._confirmed(self._continuous() if problem.nodes else self._linear())
            # The relaxation's cuts give the MIP a start.
            if problem.nodes and self._continuous() is Status.INFEASIBLE:
                return Status.INFEASIBLE
            return self._confirmed(outer_approximation(search))
        except Stop as stop:
            if stop.status is not Status.UNBOUNDED or not problem.integer.any():
                raise
            # The relaxation's ray serves any point with whole numbers, if there is one.
            self._search = Search(replace(problem, cost=np.zeros(problem.size)), self._monitor)
            if (status := self._route()) is Status.OPTIMAL:
                raise
            return status

    def _confirmed(self, status: Status) -> Status:
        """A feasible point outweighs a search that ends without one."""
        return Status.STALLED if status in (Status.INFEASIBLE, Status.NOT_FOUND) and self._search.best else status

    def _linear(self) -> Status:
        search = self._search
        self._monitor.check_limits()
        search.tighten()
        if search.relaxed == -math.inf:
            raise Stop(Status.UNBOUNDED, UNBOUNDED)
        if search.lowest is None:
            return Status.INFEASIBLE
        search.accept(search.problem.evaluate(search.lowest), search.bounds.prices())
        search.record(None)
        return Status.OPTIMAL

    def _continuous(self) -> Status:
        search, config = self._search, self._monitor.config
        guess = self._reading.guess(search.problem, present=config.warmstart or not search.problem.convex)
        point = find_start(search, guess)
        if search.relaxed == -math.inf:
            check_linear_ray(search, point)
        if not search.problem.cost.any():
            search.bound = 0.0
            search.accept(point, None)
            search.record(point)
            return Status.OPTIMAL
        if config.warmstart and (values := nearest(search, guess, warm=True)) is not None:
            warm = search.problem.evaluate(values)
            promising = warm.slack.min(initial=0) > -1 and warm.objective < point.objective
            if config.method == "classic" and search.feasible(warm):
                point = search.best = warm
            elif config.method != "classic" and promising:
                point = warm
        method = zoutendijk if config.method == "classic" else descend
        status, point = method(search, point)
        if status is Status.LOCAL:
            status = self._leave_saddle(point)
        return status

    def _leave_saddle(self, point: Point) -> Status:
        """A stationary point need not be a local optimum, so descend once more from just beside it."""
        search = self._search
        tilt = np.sin(np.arange(1, search.problem.size + 1) ** 2.0) * 0.01 * np.maximum(1, np.abs(point.values))
        if (values := nearest(search, point.values + tilt, warm=True)) is not None:
            beside, prices = search.problem.evaluate(values), search.prices
            if beside.objective < math.inf:
                status, _ = descend(search, beside)
                if search.best and search.best.objective < point.objective - search.tolerance(point.objective):
                    return status
                search.best, search.prices = point, prices
        return Status.LOCAL

    def _objective_size(self) -> float:
        """How much the objective moves with the values that it depends on; infinite if it does not."""
        problem, best = self._search.problem, self._search.best
        assert best is not None
        size = float(np.abs(problem.cost * best.values).sum())
        for node, tangent in zip(problem.nodes, best.tangents, strict=True):
            if problem.cost[node.output]:
                if tangent is None or node.function.oracle:
                    return math.inf
                size += np.abs(tangent.gradient).sum() + (
                    0 if tangent.curvature is None else np.abs(tangent.curvature).sum()
                )
        return size if size > 1e-13 else math.inf

    def _check_dropped_limits(self) -> None:
        raw, problem = self._reading.raw, self._search.problem
        for name in ("lower", "upper", "row_lower", "row_upper"):
            for k in np.flatnonzero(np.isinf(getattr(problem, name)) & np.isfinite(getattr(raw, name))):
                place = self._reading.describe(*((k, None) if name.startswith("row") else (None, k)))
                raise ChanceError(
                    f"{place} has a limit so large that HiGHS takes it for infinite, and without it the model is "
                    "unbounded. Give it a realistic limit, or rescale the model."
                )

    def suspects(self) -> list[Any]:
        """The constraints that phase one could not meet."""
        pairs = zip(self._search.problem.requirements, self._nearest.slack, strict=True) if self._nearest else ()
        return [requirement.owner for requirement, slack in pairs if slack < 0]

    def nearest_values(self) -> Any:
        return self._nearest and user_values(self._reading, self._search.problem, self._nearest)
