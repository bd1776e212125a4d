"""Integer variables, by outer approximation (Duran and Grossmann, 1986).

The bound LP becomes a MIP. Each assignment that it proposes is polished by the continuous method,
whose cuts then keep the MIP from proposing it again at a price that it cannot have.
"""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from ..probability.estimate import Array, OutOfTime
from .accelerated import descend
from .bound import BoundLP
from .lp import Solution
from .outcome import UNBOUNDED, Status, Stop
from .problem import Point
from .search import Search
from .shares import RiskShares

_MASTER_SHARE, _POLISH_SHARE = 0.5, 0.25  # of the gap allowed
_OPEN_SHARE = 0.2  # of the gap that is still open: a MIP whose cuts are incomplete need not be solved well
_PLAIN_ROUNDS = 2  # after which tangents alone have had their chance
_MOST_REPEATS = 30  # of one assignment; each brings new cuts, unless the tolerances are in the way


def outer_approximation(search: Search) -> Status:
    """The search holds the cuts and the bound of the continuous relaxation, if that was solved."""
    problem, monitor = search.problem, search.monitor
    master, passed, seen = BoundLP(problem, monitor, integer=True), 0, Counter[bytes]()
    integers, shares = np.flatnonzero(problem.integer), list[RiskShares]()
    search.phase, search.share, search.fixed = "integer", _POLISH_SHARE, True
    while not _closed(search):
        monitor.check_limits()
        master.add(search.cuts[passed:])
        passed = len(search.cuts)
        solution = master.solve(_master_gap(search))
        search.bound = max(search.bound, solution.bound)
        search.record(None)
        if _closed(search):
            return Status.OPTIMAL
        if solution.values is None:
            return _without_assignment(search, solution)

        values = solution.values
        values[integers] = np.round(values[integers]) + 0.0
        key = values[integers].tobytes()
        seen[key] += 1
        if seen[key] > _MOST_REPEATS:
            return Status.STALLED
        try:
            if solution.stop:
                raise solution.stop
            point = _polish(search, values, integers)
        except (OutOfTime, KeyboardInterrupt):
            search.learn(problem.evaluate(values))  # unpolished, but better than losing it
            raise
        if _closed(search):
            break
        if seen.total() == _PLAIN_ROUNDS:
            shares = RiskShares.of(problem, master.lp)
        if seen[key] == 1:
            for each in shares:
                each.add(point)
    search.record(search.best)
    return Status.OPTIMAL


def _closed(search: Search) -> bool:
    return search.best is not None and search.closes(search.best.objective, search.bound)


def _master_gap(search: Search) -> float | None:
    if not math.isfinite(search.bound):
        return None
    if search.best is None:
        return _MASTER_SHARE * search.tolerance(search.bound)
    objective = search.best.objective
    return max(_MASTER_SHARE * search.tolerance(objective), _OPEN_SHARE * (objective - search.bound))


def _without_assignment(search: Search, solution: Solution) -> Status:
    if solution.stop:
        raise solution.stop
    if solution.objective > -math.inf:
        return Status.INFEASIBLE
    if not search.problem.nodes:
        raise Stop(Status.UNBOUNDED, UNBOUNDED)
    raise Stop(Status.DIVERGED, "The relaxation has no bound. Give the integer variables bounds.")


def _polish(search: Search, values: Array, integers: Array) -> Point:
    problem = search.problem
    search.fix(integers, values[integers])
    if search.best:
        search.cutoff = search.best.objective - _POLISH_SHARE * search.tolerance(search.best.objective)
    # The LP removes what the MIP's looser tolerances left in the continuous variables.
    search.tighten()
    point = problem.evaluate(values if search.lowest is None else search.lowest)
    if not problem.nodes and search.lowest is not None:
        search.accept(point, search.bounds.prices())
    elif point.objective == math.inf or search.lowest is None:
        search.learn(point)
    else:
        point = descend(search, point)[1]
    return point
