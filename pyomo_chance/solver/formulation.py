"""A chance constraint under a continuous law, as columns, nodes and a requirement."""

from __future__ import annotations

import math

import numpy as np

from ..modeling.convexity import Structure, floor_level
from ..probability.event import TIE
from ..probability.moving import MovingRows
from ..probability.shape import NORMAL, Concavity, Shape
from .builder import LEAST, SCORE, TERM, Builder, Column, Sum
from .chance import Chance
from .functions import Norm
from .monitor import Monitor
from .problem import Cuts, Requirement

# Shares of the risk that the faces' upper bounds give away. The integrators skip a face at the first, which
# is too soon at the end of a support, where a tiny tail still has a steep slope.
_NEGLIGIBLE, _SMALL = 1e-9, 1e-7
_LEAST_TAIL = 1e-14  # at an upper bound, which keeps that bound inside a support


class Formulation:
    """Adds one constraint to a builder. As an objective, it has a `score` column and no requirement."""

    def __init__(self, builder: Builder, structure: Structure, monitor: Monitor, is_objective: bool = False) -> None:
        self._builder, self._structure, self._monitor, self._is_objective = (builder, structure, monitor, is_objective)
        self._joint, self._member = structure.joint, structure.joint.member
        self._margins = [builder.expression(margin, self._member) for margin in structure.margins]
        self.score, self.shape = -1, NORMAL
        if not self._joint.moving:
            self._fixed_covariance()
            return
        for side in np.setdiff1d(np.arange(len(self._margins)), structure.random_sides):
            self._certain(self._margins[side], 0.0)
        inputs = [builder.form(coefficient, self._member) for coefficient in structure.coefficients]
        if len(structure.random_sides) == 1 and not is_objective:
            self._cone(int(structure.random_sides[0]), inputs)
        elif len(structure.random_sides) or is_objective:
            self._moving_covariance(inputs)

    def _certain(self, margin: Sum, least: float) -> None:
        """A side with no noise holds with any probability only by holding."""
        constant = margin.constant - least
        if not margin.entries and abs(constant) <= TIE * abs(least):
            constant = 0.0
        self._builder.not_negative(Sum(margin.entries, constant), self._member, lambda _: 0.0)

    def _fixed_covariance(self) -> None:
        builder, event, level = self._builder, self._joint.event, self._joint.level
        risk = 0.0 if self._is_objective else 1 - level
        share = _SMALL if self._joint.sides.df is None else _NEGLIGIBLE
        caps = event.limits(max(share * risk / max(event.size, 1), _LEAST_TAIL))
        floors, safe = event.limits(1 - floor_level(level)), event.limits((1 - level) / max(event.size, 1))
        faces = []
        for cap, floor, enough in zip(caps, floors, safe, strict=True):
            unit = max(1.0, abs(enough) / 4)  # heavy tails put the level far out
            column = Column(upper=min(cap, 1e8 * unit), depth=LEAST, unit=unit, safe=enough)
            column.floor = -math.inf if self._is_objective else floor
            faces.append(builder.column(column))
        for margin, face, centre, scale in zip(self._margins, event.face, event.centre, event.scale, strict=True):
            if face < 0:
                self._certain(margin, centre)
            else:
                builder.limit(faces[face], Sum(margin.entries, margin.constant - centre), scale, self._member)

        if event.size == 1 and not self._is_objective:
            step = 1e-4 * min(level, 1 - level)
            slope = float(event.limits(1 - level - step)[0] - event.limits(1 - level + step)[0]) / (2 * step)
            builder.requirements.append(Requirement(faces[0], float(safe[0]), self._member, lambda _: slope))
        elif event.size or self._is_objective:
            everywhere = event.shape(0.0)
            self.shape = everywhere if self._is_objective else self._structure.shape
            chance = self._add(
                Chance(event.integrator(self._monitor.resources), self.shape, level, self._monitor), faces
            )
            chance.rising, chance.normal = True, self._joint.sides.df == math.inf
            if everywhere.concavity < self.shape.concavity:
                chance.region = floors
            self._classify(chance, self.shape)

    def _classify(self, chance: Chance, shape: Shape) -> None:
        if shape.concavity is Concavity.UNKNOWN or (shape.concavity is Concavity.QUASI and self._is_objective):
            reason = shape.reason + (", which bounds no objective" if shape.concavity else "")
            self._builder.doubt(chance, f"{self._joint.name}: {reason}", Cuts.ALL if self._is_objective else Cuts.LEVEL)
        elif shape.concavity is Concavity.QUASI:
            chance.cuts = Cuts.LEVEL

    def _add(self, chance: Chance, inputs: list[int]) -> Chance:
        builder, chance.is_objective = self._builder, self._is_objective
        top = self.shape.score(-1e-17)[0]
        self.score = builder.node(chance, inputs, Column(upper=top, depth=SCORE, unit=chance.typical))
        if not self._is_objective:
            slope, node = chance.per_probability(chance.level), len(builder.nodes) - 1
            builder.requirements.append(Requirement(self.score, chance.required, self._member, lambda _: slope, node))
        return chance

    def _cone(self, side: int, inputs: list[int]) -> None:
        """mean >= quantile * standard deviation"""
        joint, builder = self._joint, self._builder
        columns = [column for column, entry in zip(inputs, joint.moving, strict=True) if entry[0] == side]
        (means, roots), law = joint.side_law(side), joint.standard_law()
        quantile = float(law.ppf(joint.level))
        norm = Norm(roots, -1.0 if quantile >= 0 else 1.0)
        if quantile < 0:
            builder.doubt(norm, f"{joint.name}: {self._structure.verdict().reason}", Cuts.ALL)
        spread = builder.node(norm, columns, Column(depth=TERM, upper=0.0 if quantile >= 0 else math.inf))
        entries = dict(self._margins[side].entries) | {spread: max(abs(quantile), 1e-12)}
        for column, mean in zip(columns, means, strict=False):
            entries[column] = entries.get(column, 0.0) + mean
        per_density = 1 / float(law.pdf(quantile))
        margin = Sum(entries, self._margins[side].constant + means[-1])
        builder.not_negative(margin, self._member, lambda values: abs(values[spread]) * per_density, spread)

    def _moving_covariance(self, coefficients: list[int]) -> None:
        joint, builder, random = self._joint, self._builder, self._structure.random_sides
        margins = [builder.column(Column(depth=LEAST)) for _ in random]
        for column, side in zip(margins, random, strict=True):
            builder.limit(column, self._margins[side], 1.0, self._member)
        kept = [k for k, entry in enumerate(joint.moving) if entry[0] in random]
        rows, columns = np.array([joint.moving[k][:2] for k in kept], dtype=int).reshape(-1, 2).T
        oracle = MovingRows(
            joint.sides.only(random), np.asarray(random.searchsorted(rows)), columns, self._monitor.resources
        )
        chance = self._add(
            Chance(oracle, NORMAL, joint.level, self._monitor), margins + [coefficients[k] for k in kept]
        )
        self._classify(chance, Shape(Concavity.UNKNOWN, "the rows' covariance depends on the variables"))
