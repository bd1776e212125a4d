"""A finished search in the user's terms: the status that it has earned, the values and the duals."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from pyomo.common.collections import ComponentMap

from ..modeling.constraint import ChanceConstraintData
from .outcome import Outcome, Status
from .problem import Point, Problem
from .reading import Reading
from .search import Search

_CONVERGED = (Status.OPTIMAL, Status.LOCAL, Status.INACCURATE)


def in_user_terms(reading: Reading, search: Search, status: Status, message: str) -> Outcome:
    if status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.DIVERGED):
        return Outcome(status, message)
    status, message = _given_convexity(search, reading.builder.doubts, status, message)
    problem, best = search.problem, search.best
    if best is None:
        message += "" if status is Status.NOT_FOUND else " No feasible point is known."
        return Outcome(status, message, bound=search.proven_bound())
    status, message = _given_accuracy(search, status, message)
    values = user_values(reading, problem, best)
    outcome = Outcome(status, message, problem.reported(best.objective), search.proven_bound(), values)
    return _with_duals(outcome, reading, search, best) if status in _CONVERGED else outcome


def user_values(reading: Reading, problem: Problem, point: Point) -> Any:
    values = point.values * problem.unit
    return ComponentMap((variable, float(values[k]) + 0.0) for k, variable in reading.user_variables)


def _given_convexity(search: Search, doubts: list[str], status: Status, message: str) -> tuple[Status, str]:
    if not doubts:
        return status, message
    cause = "a cut removed a feasible point, so assume_convex does not hold" if search.withdrawn else doubts[0]
    why = f"Convexity is not established: {cause}."
    if status is Status.LOCAL or (status is Status.OPTIMAL and search.withdrawn):
        return Status.LOCAL, f"A local optimum, with no bound. {why}"
    if status is Status.OPTIMAL and search.problem.cost.any():
        return status, "The optimum is proven if the problem is convex, as assume_convex vouches."
    return status, f"{message} {why}" if status is Status.NOT_FOUND else message


def _given_accuracy(search: Search, status: Status, message: str) -> tuple[Status, str]:
    shortfall = max((node.function.shortfall for node in search.problem.nodes), default=1.0)
    if shortfall <= 1:
        return status, message
    risk_tol = search.monitor.config.risk_tol
    note = f"The integration's budget gave risk_tol = {shortfall * risk_tol:.2g}, not {risk_tol:g}."
    if status in _CONVERGED:
        return Status.INACCURATE, f"{note} The answer and the bound hold to that accuracy."
    return status, f"{message} {note}"


def _with_duals(outcome: Outcome, reading: Reading, search: Search, best: Point) -> Outcome:
    problem, prices = search.problem, search.prices
    continuous = [structure.joint.member for structure in reading.structures if not structure.joint.discrete]
    duals = dict.fromkeys(reading.ordinary + continuous, 0.0)
    if prices is None:
        return replace(outcome, duals=duals)
    rate, values = problem.rate(best.objective), best.values * problem.unit
    for row, price, unit in zip(reading.builder.rows, prices.rows, problem.row_unit, strict=True):
        if row.defines < 0 and not isinstance(row.owner, ChanceConstraintData):
            duals[row.owner] += float(rate * price / unit)
    for asked, price in zip(problem.requirements, prices.requirements, strict=True):
        if asked.owner in duals:
            duals[asked.owner] += float(rate * price / problem.unit[asked.column] * asked.slope(values))
    costs = rate * prices.columns / problem.unit
    reduced = ComponentMap((variable, float(costs[k])) for k, variable in reading.user_variables)
    return replace(outcome, duals=duals, reduced_costs=reduced)
