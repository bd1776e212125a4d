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
from .outcome import UNBOUNDED, Status, Stop
from .search import Search

_MASTER_SHARE, _POLISH_SHARE = 0.5, 0.25  # of the gap
_MOST_REPEATS = 30  # of one assignment; each brings new cuts, unless the tolerances are in the way


def outer_approximation(search: Search) -> Status:
    """The search holds the cuts and the bound of the continuous relaxation, if that was solved."""
    problem, monitor = search.problem, search.monitor
    master, passed, seen = BoundLP(problem, monitor, integer=True), 0, Counter[bytes]()
    integers = np.flatnonzero(problem.integer)
    search.phase, search.share, search.fixed = "integer", _POLISH_SHARE, True
    while True:
        monitor.check_limits()
        master.add(search.cuts[passed:])
        passed = len(search.cuts)
        reference = search.best.objective if search.best else search.bound
        solution = master.solve(_MASTER_SHARE * search.tolerance(reference) if math.isfinite(reference) else None)
        search.bound = max(search.bound, solution.bound)
        search.record(None)
        if search.best and search.closes(search.best.objective, search.bound):
            return Status.OPTIMAL
        if solution.values is None:
            if solution.cut_short:
                raise OutOfTime
            if solution.objective == -math.inf and not problem.nodes:
                raise Stop(Status.UNBOUNDED, UNBOUNDED)
            if solution.objective == -math.inf:
                raise Stop(Status.DIVERGED, "The relaxation has no bound. Give the integer variables bounds.")
            return Status.INFEASIBLE

        values = solution.values
        values[integers] = np.round(values[integers]) + 0.0
        key = values[integers].tobytes()
        seen[key] += 1
        if seen[key] > _MOST_REPEATS:
            return Status.STALLED
        _polish(search, values, integers, solution.cut_short)
        if search.best and search.closes(search.best.objective, search.bound):
            search.record(search.best)
            return Status.OPTIMAL


def _polish(search: Search, values: Array, integers: Array, cut_short: bool) -> None:
    problem = search.problem
    if cut_short:
        search.learn(problem.evaluate(values))
        raise OutOfTime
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
        descend(search, point)
