"""What both methods keep while they search: the cuts, the best feasible point and the bound."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ..probability.estimate import Array
from .bound import BoundLP
from .cuts import cut, excess
from .direction import DirectionLP, Step
from .lp import Row
from .monitor import Monitor
from .outcome import Stop
from .problem import FEASIBLE, Cuts, Linear, Node, Point, Prices, Problem, Tangent

# Shares of the risk tolerance, for an exact probability and for a sampled one.
_AIM = (1e-3, 0.0)  # how far inside the level a step aims
_ACCEPT = (0.0, 0.1)  # how far outside the level a point still counts as feasible
_BAND = (1e-2, 0.2)  # how far above the level the bound may refer to
_PER_SPREAD = 1e-5  # standard deviations by which a row with random coefficients may fall short
_LP_NOISE = 1e-8  # in the scaled objective


class Search:
    def __init__(self, problem: Problem, monitor: Monitor, phase: str = "descent") -> None:
        self.problem, self.monitor, self.phase = problem, monitor, phase
        self.best: Point | None = None
        self.prices: Prices | None = None
        self.bound = -math.inf  # of the whole problem
        self.relaxed = -math.inf  # the same, with the integers as they are fixed now
        self.cutoff = math.inf  # a bound from which the present search is of no use
        self.share = 1.0  # of the gap that the present search may leave
        self.fixed = False
        self._leeway = _LP_NOISE  # a gap that is closed whatever the tolerance
        self.probabilities = np.array([r.node is not None for r in problem.requirements], dtype=bool)
        self._strict = np.zeros(len(problem.requirements), dtype=bool)  # where the LPs' tolerance is too wide
        self.cuts: list[Row] = []
        self.withdrawn = False  # the user's word on convexity
        self.lowest: Array | None = None  # the bound LP's last solution
        self.levels = {r.column: r.level for r in problem.requirements}
        self.last_length = 0.1
        self._passed = 0  # cuts that the bound LP has
        self.inner: Point | None = None  # the feasible point with the most slack
        self._feasible: list[Array] = []  # kept only to test assumed cuts
        self._assumed: list[Row] = []

    @cached_property
    def bounds(self) -> BoundLP:
        return BoundLP(self.problem, self.monitor)

    @cached_property
    def directions(self) -> DirectionLP:
        return DirectionLP(self.problem, self.monitor)

    @property
    def provable(self) -> bool:
        return self.problem.convex and not self.withdrawn

    @property
    def hopeless(self) -> bool:
        return self.provable and self.relaxed >= self.cutoff

    def fix(self, columns: Array, values: Array) -> None:
        self.bounds.fix(columns, values)
        if self.problem.nodes:
            self.directions.fix(columns, values)
        self.fixed, self.relaxed, self.inner = True, -math.inf, None

    def _per_requirement(self, point: Point, shares: tuple[float, float]) -> Array:
        found = np.zeros(len(self.problem.requirements))
        for k, requirement in enumerate(self.problem.requirements):
            if requirement.node is not None and (tangent := point.tangents[requirement.node]):
                found[k] = tangent.band * shares[self.problem.nodes[requirement.node].function.sampled]
        return found

    def _rounding(self, point: Point) -> Array:
        """The shortfall that still counts as none. Beside a vanishing variance, any would be much probability."""
        spreads = [math.inf if r.spread is None else abs(point.values[r.spread]) for r in self.problem.requirements]
        return np.clip(_PER_SPREAD * np.array(spreads), 1e-14, FEASIBLE)

    def aims(self, point: Point) -> Array:
        return self._per_requirement(point, _AIM) + 2 * FEASIBLE * self._strict

    def errors(self, point: Point) -> Array:
        tangents = [None if r.node is None else point.tangents[r.node] for r in self.problem.requirements]
        return np.array([tangent.error if tangent else 0.0 for tangent in tangents])

    def margins(self, point: Point) -> Array:
        """Not negative where a requirement surely holds."""
        return point.slack - self.errors(point) + self._per_requirement(point, _ACCEPT) + self._rounding(point)

    def feasible(self, point: Point) -> bool:
        return point.objective < math.inf and bool((self.margins(point) >= 0).all())

    def learn(self, point: Point) -> None:
        """Take the cuts of a point, and the point itself if it is the best so far."""
        for node, tangent in zip(self.problem.nodes, point.tangents, strict=True):
            if tangent:
                self.add_cut(node, point.values[node.inputs], tangent)
        self._strict |= (point.slack > -FEASIBLE) & (point.slack < -self._rounding(point))
        if self.feasible(point):
            self._offer(point)
            if self.inner is None or self.margins(point).min(initial=0) > self.margins(self.inner).min(initial=0):
                self.inner = point
        elif point.objective < math.inf:
            self._pull_back(point)

    def add_cut(self, node: Node, at: Array, tangent: Tangent) -> None:
        if self.provable and (row := cut(self.problem, node, at, tangent, self.levels.get(node.output))):
            self.cuts.append(row)
            if node.function.assumed:
                self._assumed.append(row)
                self._test([row], self._feasible)

    def _offer(self, point: Point) -> None:
        if any(node.function.assumed for node in self.problem.nodes):
            # Only the level is claimed of a requirement, not the value above it.
            values, (columns, levels) = point.values.copy(), self.problem.required
            values[columns] = np.minimum(values[columns], levels)
            self._feasible.append(values)
            self._test(self._assumed, [values])
        integers = point.values[self.problem.integer]
        if (self.fixed or not integers.size) and (self.best is None or point.objective <= self.best.objective):
            self.best = point

    def accept(self, point: Point, prices: Prices | None) -> None:
        """A feasible point at which a method has settled, with its duals."""
        best, near = self.best, max(self.share * self.tolerance(point.objective), self._leeway)
        if best and self.fixed and point.objective > best.objective + near:
            return
        self.prices = prices
        # Sampling may favour an earlier point, whose probability is less well known.
        better = not best or point.objective <= best.objective or any(n.function.sampled for n in self.problem.nodes)
        if better and (self.fixed or not self.problem.integer.any()):
            self.best = point

    def _test(self, cuts: list[Row], points: list[Array]) -> None:
        if any(excess(row, values) > 1e-3 * np.abs(row.coefficients).max() for row in cuts for values in points):
            self.withdrawn, self.bound = True, -math.inf

    def _pull_back(self, point: Point) -> None:
        """Concavity makes a mix with an interior point feasible, at no call of the oracle."""
        inner, functions = self.inner, [node.function for node in self.problem.nodes]
        if inner is None or any(f.cuts is not Cuts.ALL or f.assumed or f.region is not None for f in functions):
            return
        reserve = 2 * self.aims(point) + self._per_requirement(point, _ACCEPT) + FEASIBLE
        lacking, spare = reserve - self.margins(point), self.margins(inner) - reserve
        if (spare[lacking > 0] <= 0).any():
            return
        weight = (lacking[lacking > 0] / (lacking + spare)[lacking > 0]).max()
        mixed = point.values + weight * (inner.values - point.values)
        if self.best is None or self.problem.cost @ mixed < self.best.objective:
            self._offer(self.problem.evaluate(mixed, oracles=False))

    def tighten(self) -> None:
        """Solve the bound LP with the cuts that are new."""
        if not self.provable:
            return
        self.bounds.add(self.cuts[self._passed :])
        self._passed = len(self.cuts)
        try:
            solution = self.bounds.solve()
        except Stop:
            if not self.problem.nodes:
                raise
            return  # nearly parallel cuts can defeat HiGHS until better ones come; the old bound still holds
        self.lowest, self.relaxed = solution.values, max(self.relaxed, solution.objective)
        if not self.fixed:
            self.bound = self.relaxed

    def tolerance(self, objective: float) -> float:
        """The gap allowed, scaled. A constant in the objective does not widen it."""
        problem, config = self.problem, self.monitor.config
        size = abs(problem.reported(objective))
        if isinstance(problem.objective_of, Linear):
            size = min(size, abs(objective * problem.cost_unit))
        allowed = max(config.abs_gap, config.rel_gap * size)
        scaled = 0.99 * allowed / max(abs(problem.rate(objective)), 1e-300)
        if not isinstance(problem.objective_of, Linear):
            # A probability near 0 is flat in its score, and its slope there says nothing of the gap.
            scaled = min(scaled, 1.0)
            while (
                scaled > _LP_NOISE and abs(problem.reported(objective - scaled) - problem.reported(objective)) > allowed
            ):
                scaled *= 0.9
        return scaled

    def closes(self, objective: float, bound: float, share: float = 1.0) -> bool:
        return self.provable and objective - bound <= max(share * self.tolerance(objective), self._leeway)

    def allowance(self, point: Point, step: Step) -> float:
        """The gap that can be closed: the tolerance, or what the risk tolerance is worth."""
        worth = step.prices.requirements @ self.bands(point)
        return max(self.share * self.tolerance(point.objective), self._leeway + worth)

    def bands(self, point: Point) -> Array:
        return self._per_requirement(point, _BAND) + 4 * FEASIBLE * self._strict

    def proves(self, point: Point, step: Step) -> bool:
        """Whether the bound LP shows a feasible point to be optimal."""
        # A probability that is the objective is itself known only within its band.
        nodes = zip(self.problem.nodes, point.tangents, step.node_prices, strict=True)
        own = [
            (n, t, price) for n, t, price in nodes if t and self.phase != "integer" and not self.problem.requirements
        ]
        self._leeway = _LP_NOISE + sum(price * t.band * _BAND[n.function.sampled] for n, t, price in own)
        if not self.provable or self.closes(point.objective, self.relaxed, self.share):
            return self.provable
        if point.objective - self.relaxed > self.allowance(point, step):
            return False
        # No relative gap can close on an optimum of zero. Then the bound refers to a level within the band.
        columns, levels = self.problem.required
        with self.bounds.within(columns, levels + self.bands(point)):
            stricter = self.bounds.solve().objective
        if self.closes(point.objective, stricter, self.share):
            self.relaxed = point.objective - self.share * self.tolerance(point.objective)
            self.bound = self.bound if self.fixed else self.relaxed
        return self.closes(point.objective, stricter, self.share)

    def record(self, point: Point | None) -> None:
        """One line of the log. The probability is that of the constraint with the least slack."""
        pairs = zip(self.problem.nodes, point.tangents, strict=True) if point else ()
        tangents = [(t.value - self.levels.get(n.output, 0), t.probability) for n, t in pairs if t and t.probability]
        shown = self.phase != "start"
        objective = self.problem.reported(self.best.objective) if self.best and shown else None
        bound = self.proven_bound() if shown else None
        self.monitor.record(self.phase, objective, bound, min(tangents)[1] if tangents else None)

    def proven_bound(self) -> float | None:
        """In the user's units. Where only the risk tolerance closes the gap, it refers to a level within it."""
        if not self.provable or not math.isfinite(bound := self.bound):
            return None
        if self.best is not None:
            objective = self.best.objective
            if self.closes(objective, bound):
                bound = max(bound, objective - self.tolerance(objective))
            bound = min(bound, objective)
        return self.problem.reported(bound)
