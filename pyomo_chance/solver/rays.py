"""Proofs that a problem is unbounded. That a relaxation is unbounded proves nothing."""

from __future__ import annotations

import math

import numpy as np

from .lp import LinearProgram
from .outcome import SEEMS_UNBOUNDED, UNBOUNDED, Status, Stop
from .problem import Point
from .search import Search

_FAR = 1e8  # scaled; beyond it the LPs' tolerances mean nothing


def check_linear_ray(search: Search, point: Point) -> None:
    """Stop if a feasible `point` can move forever without any function's value falling."""
    problem = search.problem
    lower, upper = problem.lower.copy(), problem.upper.copy()
    for node in problem.nodes:
        lower[node.inputs] = point.values[node.inputs]
        upper[node.output] = point.values[node.output]
        if not node.function.rising:
            upper[node.inputs] = point.values[node.inputs]
    columns, levels = problem.required
    lower[columns] = np.maximum(lower[columns], np.minimum(levels, point.values[columns]))
    lp = LinearProgram(problem, "ray", search.monitor)
    lp.set_bounds(np.arange(problem.size), np.minimum(lower, upper), upper)
    lp.set_cost(np.flatnonzero(problem.cost), problem.cost[problem.cost != 0])
    if lp.solve().objective == -math.inf:
        raise Stop(Status.UNBOUNDED, UNBOUNDED)


def check_divergence(search: Search, point: Point) -> None:
    """Stop a search that runs away with no bound in sight."""
    problem, best = search.problem, search.best
    if search.relaxed > -math.inf or np.abs(point.values[problem.inputs]).max(initial=0) < _FAR:
        return
    # Cones are linear along rays, so a feasible point far beyond every limit, and that much better, shows one.
    if best and problem.convex and all(node.function.homogeneous or node.function.rising for node in problem.nodes):
        limits = np.abs(np.r_[problem.lower, problem.upper, problem.row_lower, problem.row_upper])
        distance = np.abs(best.values).max()
        if distance > 1e5 * limits[np.isfinite(limits)].max(initial=1) and best.objective < -1e-5 * distance:
            raise Stop(Status.UNBOUNDED, UNBOUNDED)
    raise Stop(Status.DIVERGED, SEEMS_UNBOUNDED)
