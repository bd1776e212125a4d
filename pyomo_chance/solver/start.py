"""Phase one: find a feasible point, or prove that there is none."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..probability.estimate import Array
from .accelerated import descend
from .lp import LinearProgram, Row
from .outcome import Status, Stop
from .problem import FEASIBLE, Point, Problem
from .search import Search

_INSIDE = (0.3, 1e-2, 1e-4, 1e-7, 0.0)  # distances from the edge of a domain, tried in turn
_ENOUGH = 0.2  # slack at which phase one would stop anyway


class NoStart(Stop):
    """`point` came nearest to meeting the requirements, if there is one."""

    def __init__(self, proven: bool, point: Point | None = None) -> None:
        super().__init__(Status.INFEASIBLE if proven else Status.NOT_FOUND, "")
        self.point = point


def find_start(search: Search, guess: Array) -> Point:
    """A point that meets the requirements; with none, one at which every function is defined."""
    problem = search.problem
    search.tighten()
    if search.hopeless:
        raise NoStart(proven=True)
    point = problem.evaluate(_first_values(search, guess))
    search.learn(point)
    if _uncovered(problem, point):
        point = _largest_least_slack(search, point)
        search.learn(point)
    if point.objective == math.inf:
        search.tighten()
        raise NoStart(search.hopeless, point)
    return point if search.feasible(point) else _most_reliable(search, point)


def _first_values(search: Search, guess: Array) -> Array:
    """Where Bonferroni's inequality guarantees the level, if the linear rows allow."""
    problem = search.problem
    faces = np.flatnonzero(problem.safe > -np.inf)
    # A little more than Bonferroni asks, so that the integration error cannot make it doubtful.
    safe = np.minimum(problem.safe[faces] + 0.02, problem.upper[faces])
    if search.lowest is not None and all(node.function.rising for node in problem.nodes):
        with search.bounds.within(faces, safe):
            values = search.bounds.solve().values
        return search.lowest if values is None else values
    lower = problem.lower.copy()
    lower[faces] = safe
    for limits in (lower, None):
        if (values := nearest(search, guess, limits)) is not None:
            return values
    raise NoStart(proven=True)


def nearest(search: Search, guess: Array, lower: Array | None = None, warm: bool = False) -> Array | None:
    """The point nearest to `guess` that meets the linear rows and these `lower` bounds.

    It keeps off the edges of the domains if it can, and well off them unless the guess is `warm`.
    """
    problem = search.problem
    lp = LinearProgram(problem, "start", search.monitor)
    moved = np.flatnonzero((problem.depth == 0) & np.isfinite(guess))
    distances = lp.add_columns(np.zeros(2 * len(moved)), np.full(2 * len(moved), np.inf))
    triples = zip(np.column_stack([moved, distances.reshape(-1, 2)]), guess[moved], strict=True)
    lp.add_rows(Row(columns, np.array([1.0, -1.0, 1.0]), at, at) for columns, at in triples)
    if lower is not None:
        lp.set_bounds(np.arange(problem.size), lower, problem.upper)
    # Each confined column earns a reward for its distance from the edge, the first bit of it the most.
    edges, tiers = np.flatnonzero(problem.confined), -np.diff(_INSIDE[2 * warm :])
    inside = lp.add_columns(np.zeros(len(edges) * len(tiers)), np.tile(tiers, len(edges)))
    pairs = zip(edges, inside.reshape(len(edges), len(tiers)), strict=True)
    lp.add_rows(Row(np.r_[edge, parts], np.r_[1.0, -np.ones(len(tiers))], 0.0) for edge, parts in pairs)
    rewards = np.tile(-(30.0 ** np.arange(1, len(tiers) + 1)), len(edges))
    lp.set_cost(np.r_[distances, inside], np.r_[np.ones(len(distances)), rewards])
    return lp.solve().values


def _uncovered(problem: Problem, point: Point) -> bool:
    return point.objective == math.inf or bool((point.values < problem.safe - 1e-6).any())


def _auxiliary(search: Search, problem: Problem, point: Point) -> tuple[Search, Point]:
    helper = Search(problem, search.monitor, "start")
    helper.levels = search.levels
    return helper, problem.evaluate(np.append(point.values, 0.0))


def _largest_least_slack(search: Search, point: Point) -> Point:
    """Raise the tightest face. It needs no oracle, so it works where the probability underflows."""
    problem = search.problem
    faces = np.flatnonzero(problem.safe > -np.inf)
    if not faces.size:
        return point
    plain = replace(
        problem,
        nodes=[node for node in problem.nodes if not node.function.oracle],
        floor=np.full(problem.size, -np.inf),
    )
    scores = [node.output for node in problem.nodes if node.function.oracle]
    depth = plain.depth.copy()
    depth[scores] = 0
    slacks = replace(plain, depth=depth).least_of(faces, problem.safe[faces], np.ones(len(faces)), 0.02)
    helper, start = _auxiliary(search, slacks, point)
    if not slacks.nodes:
        values = helper.bounds.solve().values
    else:
        values = descend(helper, start)[1].values if start.objective < math.inf else None
    return point if values is None else problem.evaluate(values[:-1])


def _most_reliable(search: Search, point: Point) -> Point:
    """Maximise the least slack of the requirements, until all of them hold (the paper's A.6)."""
    problem = search.problem
    columns, levels = problem.required

    def original(found: Point) -> Point:
        values = found.values[:-1]
        return Point(values, found.tangents, float(problem.cost @ values), values[columns] - levels)

    helper, start = _auxiliary(search, problem.least_of(columns, levels, np.ones(len(columns)), _ENOUGH), point)
    helper.cutoff = 2 * FEASIBLE
    status, found = descend(helper, start, until=lambda found: search.feasible(original(found)))
    point = original(found)
    search.cuts += helper.cuts
    if not search.feasible(point):
        raise NoStart(status is Status.INFEASIBLE or (helper.provable and helper.relaxed > 0), point)
    search.learn(point)
    return point
