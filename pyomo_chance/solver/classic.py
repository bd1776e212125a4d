"""The paper's method as printed: its section 4, with Remark 4 for several constraints."""

from __future__ import annotations

import math

import numpy as np
from scipy import optimize

from ..probability.estimate import Array
from . import proof
from .chance import Chance
from .cuts import tangent_row
from .lp import LinearProgram, Row
from .outcome import Status, Stop
from .problem import FEASIBLE, Point, Problem
from .rays import check_divergence
from .search import Search

_CHECK_EVERY = 10  # iterations between looks at the bound
_PATIENCE = 60  # such looks without progress
_LONG_RUN = 100  # iterations
_CLOSE = 0.02  # relative precision of a step length


def zoutendijk(search: Search, point: Point) -> tuple[Status, Point]:
    """From a feasible point."""
    directions, ending = _Directions(search, point), _Ending(search, point)
    while True:
        search.monitor.check_limits()
        y, target = directions.solve(point)  # (4.3)
        direction = target - point.values  # (4.4)
        moved = point
        if y < 0:
            farthest, length = _farthest(search, point, direction)  # (4.5)
            moved = _least_on_segment(search, point, direction, farthest, length)  # (4.6), (4.7)
        search.learn(moved)
        status, point = ending.check(moved, stationary=moved.objective >= point.objective)  # Theorem 7
        if status:
            return status, point
        check_divergence(search, point)


class _Directions:
    """min y  subject to  G + grad G (x - x_k) + delta y >= p,  the linear rows,  grad f (x - x_k) <= y."""

    def __init__(self, search: Search, start: Point) -> None:
        self._search, problem = search, search.problem
        self._lp = LinearProgram(problem, "direction", search.monitor)
        self._y = self._lp.add_columns(np.array([-np.inf]), np.array([np.inf]))
        self._lp.set_cost(self._y, np.ones(1))
        self._rows: list[object] = []
        self._box = _Box(problem)
        # Progress is fastest where delta is the reciprocal of the constraint's price.
        prices = search.directions.solve(start, search.aims(start)).prices.requirements
        self._deltas = 1 / np.maximum(prices * np.count_nonzero(prices), max(prices.max(initial=0), 1.0) * 0.1)

    def solve(self, point: Point) -> tuple[float, Array]:
        problem, here = self._search.problem, point.values
        rows = [
            tangent_row(problem, node, here[node.inputs], tangent.value, tangent.gradient)
            for node, tangent in zip(problem.nodes, point.tangents, strict=True)
            if tangent
        ]
        for k, requirement in enumerate(problem.requirements):
            slack, delta = self._slack_and_delta(point, k)
            rows.append(
                Row(np.r_[requirement.column, self._y], np.array([1.0, delta]), here[requirement.column] - slack)
            )
        used = np.flatnonzero(problem.cost)
        rows.append(Row(np.r_[used, self._y], np.r_[problem.cost[used], -1.0], upper=point.objective))
        stale, self._rows = self._rows, self._lp.add_rows(rows)
        self._lp.remove_rows(stale)

        self._lp.set_bounds(problem.inputs, *self._box.around(here[problem.inputs]))
        solution = self._lp.solve()
        if solution.values is None:
            raise Stop(Status.FAILED, "The direction LP has no solution.")
        self._box.follow((solution.values - here)[problem.inputs])
        return solution.objective, solution.values

    def _slack_and_delta(self, point: Point, k: int) -> tuple[float, float]:
        """G - p and delta, both divided by the derivative of G by the requirement's column."""
        problem, given = self._search.problem, self._search.monitor.config.delta
        requirement = problem.requirements[k]
        if requirement.node is None:
            return point.slack[k], self._deltas[k]
        function, tangent = problem.nodes[requirement.node].function, point.tangents[requirement.node]
        assert isinstance(function, Chance) and tangent and tangent.probability is not None
        per_probability = function.per_probability(tangent.probability) / problem.unit[requirement.column]
        delta = self._deltas[k] if given is None else given * problem.cost_unit * per_probability
        return min((tangent.probability - function.level) * per_probability, 1e6), delta


class _Box:
    """The paper assumes a bounded polytope. Where the user gives none, (7.4) and a box stand in.

    An optimum that is no vertex makes the directions zigzag without end, so a long run narrows the box
    along the axes that do. Theorem 7 holds for any box around the point.
    """

    def __init__(self, problem: Problem) -> None:
        self._lower, self._upper, self._floor = (
            a[problem.inputs] for a in (problem.lower, problem.upper, problem.floor)
        )
        self._share, self._last, self._count = np.ones(len(problem.inputs)), np.zeros(len(problem.inputs)), 0

    def around(self, at: Array) -> tuple[Array, Array]:
        reach = self._share * np.maximum(1.0, np.abs(at))
        lower, narrowed = np.maximum(self._lower, np.minimum(self._floor, at)), self._share < 1
        return (
            np.where(narrowed | np.isinf(lower), np.maximum(lower, at - reach), lower),
            np.where(narrowed | np.isinf(self._upper), np.minimum(self._upper, at + reach), self._upper),
        )

    def follow(self, direction: Array) -> None:
        self._count += 1
        if self._count > _LONG_RUN:
            self._share = np.clip(self._share * np.where(direction * self._last < 0, 0.5, 1.3), 1e-6, 1.0)
        self._last = direction


def _farthest(search: Search, point: Point, direction: Array) -> tuple[Point, float]:
    """The last feasible point on the half-line, and its step length mu."""
    problem = search.problem
    plain, free = problem.defines < 0, (problem.depth == 0) | problem.confined
    at, rate = (
        np.r_[(problem.rows @ point.values)[plain], point.values[free]],
        np.r_[(problem.rows @ direction)[plain], direction[free]],
    )
    ends = np.where(
        rate > 0,
        np.r_[problem.row_upper[plain], problem.upper[free]],
        np.r_[problem.row_lower[plain], problem.lower[free]],
    )
    moving = np.abs(rate) > 1e-11
    high = float(np.clip(((ends - at)[moving] / rate[moving]).min(initial=np.inf), 1.0, 100.0))
    floor = np.minimum(point.slack, -FEASIBLE / 10)
    return _last_feasible(search, point, direction, high, floor)


def _last_feasible(search: Search, point: Point, direction: Array, high: float, floor: Array) -> tuple[Point, float]:
    """Each slack is concave along the line and starts at or above `floor`: follow parabolas to the first root."""
    best, low, outside = point, 0.0, None
    trials: list[tuple[float, Array]] = [(0.0, point.slack - floor)]
    length = min(high, search.last_length * 2)
    for _ in range(40):
        trial = search.problem.evaluate(point.values + length * direction)
        if trial.objective < math.inf and (trial.slack >= floor).all():
            best, low = trial, length
        else:
            high, outside = length, trial
        if trial.objective < math.inf:
            trials.append((length, trial.slack - floor))
        if high - low <= _CLOSE * high or high < 1e-12:
            break
        root = _first_root(trials, low)
        if low and root <= low * (1 + _CLOSE):
            break
        fallback = min(3 * length, high) if outside is None else (low + high) / 2 if low else high / 4
        length = root * (1 - _CLOSE / 2) if low < root * (1 - _CLOSE / 2) < high else fallback
    search.last_length = max(low, 1e-6)
    return best, low


def _first_root(trials: list[tuple[float, Array]], beyond: float) -> float:
    """Of the parabolas through the start and the last two trials."""
    if len(trials) < 3:
        return math.inf
    (_, start), (a, at_a), (b, at_b) = trials[0], *trials[-2:]
    bend = ((at_b - start) / b - (at_a - start) / a) / (b - a)
    slope, falls = (at_a - start) / a - bend * a, bend < 0
    roots = (slope + np.sqrt(np.maximum(slope**2 - 4 * bend * start, 0)))[falls] / (-2 * bend[falls])
    return float(max(roots.min(initial=math.inf), beyond))


def _least_on_segment(search: Search, point: Point, direction: Array, farthest: Point, length: float) -> Point:
    problem = search.problem

    def objective(step: float) -> float:
        return min(problem.evaluate(point.values + step * direction, oracles=False).objective, 1e100)

    curved = any(problem.cost[node.output] and not node.function.oracle for node in problem.nodes)
    if any(problem.cost[node.output] and node.function.oracle for node in problem.nodes):
        objective, curved = (
            (lambda step: min(problem.evaluate(point.values + step * direction).objective, 1e100)),
            True,
        )
    if curved and length and objective(0.999 * length) < farthest.objective:
        step = optimize.minimize_scalar(objective, bounds=(0, length), options={"xatol": 1e-7 * length}).x
        inner = problem.evaluate(point.values + step * direction)
        if inner.objective < farthest.objective and (inner.slack >= np.minimum(point.slack, 0) - FEASIBLE).all():
            farthest = inner
    return min(farthest, point, key=lambda found: found.objective)


class _Ending:
    """Theorem 7 says that y = 0 proves optimality. In floating point, the bound LP says how near is enough."""

    def __init__(self, search: Search, start: Point) -> None:
        self._search, self._start = search, start
        self._count = self._idle = 0
        self._last = math.inf, -math.inf

    def check(self, point: Point, stationary: bool) -> tuple[Status | None, Point]:
        search = self._search
        self._count += 1
        if not stationary and self._count % _CHECK_EVERY:
            search.record(point)
            return None, point
        step = search.directions.solve(point, search.aims(point))
        gain, allowed = (point.objective - step.model, search.allowance(point, step))
        rough = proof.rough(search, point, step)
        near = stationary or gain <= allowed / 2
        if near and not rough:
            proof.add_closing_cuts(search, point, step)
            if search.provable:
                search.tighten()
                proof.probe(search, point, step)
        search.tighten()
        search.record(point)
        if rough and (near or gain <= sum(step.node_prices[k] * t.error for k, t in enumerate(point.tangents) if t)):
            return None, self._retreat(proof.refine(search, point, rough))
        if near and search.feasible(point):
            search.accept(point, step.prices)
            if search.proves(point, step):
                return Status.OPTIMAL, point
            if not search.provable and gain <= allowed / 10:
                return Status.LOCAL, point
        moved = point.objective < self._last[0] - 1e-3 * allowed or search.relaxed > self._last[1] + 1e-3 * allowed
        self._idle, self._last = (0, (point.objective, search.relaxed)) if moved else (self._idle + 1, self._last)
        return Status.STALLED if self._idle > _PATIENCE else None, point

    def _retreat(self, point: Point) -> Point:
        """A finer estimate may put the point just outside. Go back toward an inner one until it is inside."""
        search, start = self._search, self._search.inner or self._start
        lacking = np.maximum(-point.slack, 0)
        share = float((lacking / np.maximum(lacking + start.slack, 1e-300)).max(initial=0))
        while share and (point.slack < 0).any() and share < 2:
            point = search.problem.evaluate(point.values + min(share, 1.0) * (start.values - point.values))
            share *= 2
        search.learn(point)
        return point
