"""One solve from start to end: read, choose a route, run it, and put the answer in the user's terms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap

from ..errors import ChanceError, listing
from ..modeling.constraint import ChanceConstraintData
from ..probability.estimate import OutOfTime
from .accelerated import descend
from .classic import zoutendijk
from .diagnosis import diagnose
from .integer import outer_approximation
from .monitor import Monitor
from .outcome import Outcome, Status, Stop
from .problem import Point, Problem
from .rays import UNBOUNDED, check_linear_ray
from .reading import Reading, active_objective, check_components
from .recognised import recognised
from .search import Search
from .start import NoStart, find_start, nearest

_MESSAGES = {
    Status.OPTIMAL: "The optimum is proven.",
    Status.STALLED: "The method stopped making progress before the gap closed. Check the model's scaling.",
    Status.NOT_FOUND: "No feasible point was found, but none is ruled out.",
    Status.INFEASIBLE: "The model is infeasible.",
}
_COARSE = 1e-3  # scaled size of the objective's terms below which the LPs' tolerances would blur the gap


def solve(model: Any, monitor: Monitor) -> Outcome:
    check_components(model)
    objective = active_objective(model)
    constraints = list(model.component_data_objects(pyo.Constraint, active=True, descend_into=True))
    try:
        reading = Reading(constraints, objective, monitor)
    except (OutOfTime, KeyboardInterrupt) as stop:
        return Outcome(*_stopped(stop))
    _check_combination(reading, monitor)
    for line in recognised(reading, monitor) if monitor.talks else ():
        monitor.say(line)
    run = Run(reading, monitor)
    outcome = run.outcome()
    if outcome.status is not Status.INFEASIBLE:
        return outcome

    def solve_part(kept: Sequence[Any], goal: Any) -> Outcome:
        part = Run(Reading(kept, goal, quiet), quiet)
        found = part.outcome()
        if found.status in (Status.TIME, Status.INTERRUPTED):
            raise OutOfTime
        # Where every point has probability zero, the nearest one still shows which rows are at fault.
        return replace(found, values=part.values(part.nearest)) if found.objective is None and part.nearest else found

    quiet = monitor.quiet()
    try:
        return replace(outcome, message=diagnose(reading, run.suspects(), solve_part))
    except (OutOfTime, KeyboardInterrupt):
        return replace(outcome, message="The model is infeasible; the search for the cause was cut short.")


def _stopped(stop: BaseException) -> tuple[Status, str]:
    if isinstance(stop, Stop):
        return stop.status, str(stop) or _MESSAGES[stop.status]
    if isinstance(stop, OutOfTime):
        return Status.TIME, "The time limit was reached."
    return Status.INTERRUPTED, "The solve was interrupted."


def _check_combination(reading: Reading, monitor: Monitor) -> None:
    builder = reading.builder
    integers = [
        v.name
        for k, v in builder.variables.values()
        if builder.columns[k].integer and id(v) not in reading.own_variables
    ]
    culprits = listing(integers + [s.joint.name for s in reading.structures if s.joint.discrete])
    if not reading.raw.integer.any():
        return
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


class Run:
    def __init__(self, reading: Reading, monitor: Monitor) -> None:
        self._reading, self._monitor = reading, monitor
        self._search = Search(reading.scaled(), monitor)
        self.nearest: Point | None = None  # to feasibility, where there is no feasible point

    def outcome(self) -> Outcome:
        try:
            status = self._route()
            if status is Status.OPTIMAL and (size := self._objective_size()) < _COARSE:
                coarse = self._search.problem.cost_unit
                self._search = Search(
                    self._reading.scaled(coarse * 2 ** round(math.log2(max(size, 1e-9)))), self._monitor
                )
                status = self._route()
            message = _MESSAGES.get(status, "")
        except (Stop, OutOfTime, KeyboardInterrupt) as stop:
            status, message = _stopped(stop)
            self.nearest = stop.point if isinstance(stop, NoStart) else None
        if status is Status.UNBOUNDED:
            self._check_dropped_limits()
        return self._in_user_terms(status, message)

    def _route(self) -> Status:
        search, problem = self._search, self._search.problem
        try:
            status = self._continuous() if problem.nodes else self._linear()
        except Stop as stop:
            if stop.status is not Status.UNBOUNDED or not problem.integer.any():
                raise
            # The relaxation's ray serves any point with whole numbers, if there is one.
            self._search = Search(replace(problem, cost=np.zeros(problem.size)), self._monitor)
            if (status := self._route()) is Status.OPTIMAL:
                raise
            return status
        if problem.integer.any() and status is not Status.INFEASIBLE:
            status = outer_approximation(search)
        if status is Status.INFEASIBLE and search.best:
            return Status.STALLED
        return status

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
            near = search.feasible(warm) or (config.method != "classic" and warm.slack.min(initial=0) > -1)
            point = warm if near and warm.objective < point.objective else point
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
                status, found = descend(search, beside)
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
        pairs = zip(self._search.problem.requirements, self.nearest.slack, strict=True) if self.nearest else ()
        return [requirement.owner for requirement, slack in pairs if slack < 0]

    def values(self, point: Point) -> Any:
        reading, values = self._reading, point.values * self._search.problem.unit
        return ComponentMap(
            (variable, float(values[k]) + 0.0)
            for k, variable in reading.builder.variables.values()
            if id(variable) not in reading.own_variables
        )

    def _in_user_terms(self, status: Status, message: str) -> Outcome:
        search, doubts = self._search, self._reading.builder.doubts
        problem, best = search.problem, search.best
        if status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.DIVERGED):
            return Outcome(status, message)
        why = "a cut removed a feasible point, so assume_convex does not hold" if search.withdrawn else ""
        why = f"Convexity is not established: {why or doubts[0]}." if doubts else ""
        if status is Status.OPTIMAL and doubts and problem.cost.any():
            message = "The optimum is proven if the problem is convex, as assume_convex vouches."
        if status is Status.OPTIMAL and search.withdrawn:
            status = Status.LOCAL
        if status is Status.LOCAL:
            message = f"A local optimum, with no bound. {why}"
        elif status is Status.NOT_FOUND:
            message = f"{message} {why}".strip()
        if best is None:
            return Outcome(
                status,
                message + " No feasible point is known." * (status is not Status.NOT_FOUND),
                None,
                search.proven_bound(),
            )
        shortfall = max((node.function.shortfall for node in problem.nodes), default=1.0)
        if shortfall > 1:
            risk_tol = self._monitor.config.risk_tol
            note = f"The integration's budget gave risk_tol = {shortfall * risk_tol:.2g}, not {risk_tol:g}."
            if status in (Status.OPTIMAL, Status.LOCAL):
                status, message = Status.INACCURATE, f"{note} The answer and the bound hold to that accuracy."
            else:
                message = f"{message} {note}"
        outcome = Outcome(status, message, problem.reported(best.objective), search.proven_bound(), self.values(best))
        converged = status in (Status.OPTIMAL, Status.LOCAL, Status.INACCURATE)
        return replace(outcome, **self._duals(problem, best)) if converged else outcome

    def _duals(self, problem: Problem, best: Point) -> dict[str, Any]:
        reading, prices, rate = self._reading, self._search.prices, problem.rate(best.objective)
        chance = [structure.joint for structure in reading.structures]
        duals = dict.fromkeys(reading.ordinary + [joint.member for joint in chance if not joint.discrete], 0.0)
        if prices is None:
            return {"duals": duals}
        for row, price, unit in zip(reading.builder.rows, prices.rows, problem.row_unit, strict=True):
            if row.defines < 0 and not isinstance(row.owner, ChanceConstraintData):
                duals[row.owner] += float(rate * price / unit)
        values = best.values * problem.unit
        for requirement, price in zip(problem.requirements, prices.requirements, strict=True):
            if requirement.owner in duals:
                duals[requirement.owner] += float(
                    rate * price / problem.unit[requirement.column] * requirement.slope(values)
                )
        costs = rate * prices.columns / problem.unit
        reduced = ComponentMap((v, float(costs[reading.builder.variables[id(v)][0]])) for v in self.values(best))
        return {"duals": duals, "reduced_costs": reduced}
