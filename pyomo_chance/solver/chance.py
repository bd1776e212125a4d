"""A probability as a node's function: its concave transform, made more accurate as the optimum nears.

A sampled probability goes through three stages. It starts on few points. It is then tuned, until its
gradient is sharp enough. At last it is calibrated: measured once on many fresh points, which the
optimiser has not fitted, and from then on corrected by the ratio to that measurement.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..modeling.function import OracleFunction
from ..probability.estimate import Array, log_tolerance, standard_error
from ..probability.event import accuracy
from ..probability.factor import Integrator
from ..probability.shape import Concavity, Shape
from .monitor import Monitor
from .problem import Function, Tangent

_MEASURED = 0.9  # share of the tolerance for the calibration; the rest is for moving away from it
_BLUR = 0.25  # share of the tolerance by which the gradient's error may spoil a cut
_SLACK = 4.0  # by this factor a tuned gradient may turn out less sharp than planned


@dataclass(frozen=True)
class _Calibration:
    ratio: float  # of the measured log P to the working one
    error: float  # of the measurement, relative to log P
    scatter: Array | float  # of the working replicates, relative to log P


class Chance(Function):
    oracle = True

    def __init__(self, integrator: Integrator, shape: Shape, level: float, monitor: Monitor) -> None:
        self._external, self._shape, self.level, self._monitor = (OracleFunction(integrator), shape, level, monitor)
        self.sampled = integrator.sampled
        self.is_objective = False
        self.smooth = self.sampled
        self.required, self._rate = shape.score(math.log(level))
        self._tuned = False
        self._calibration: _Calibration | None = None

    @property
    def typical(self) -> float:
        """The score's natural unit."""
        return 1.0 if self._shape.concavity is Concavity.PROBIT else -self.required

    def per_probability(self, probability: float) -> float:
        """The derivative of the score."""
        return self._shape.score(math.log(probability))[1] / probability

    def _tolerance(self, probability: float) -> float:
        """On log P."""
        risk_tol = self._monitor.config.risk_tol
        if self.is_objective:
            return 3 * accuracy(probability, min(self.level, 1e-3), risk_tol)
        return log_tolerance(self.level, risk_tol)

    def tangent(self, inputs: Array, units: Array) -> Tangent | None:
        self._monitor.oracle_calls += 1
        log_p, gradient, _ = self._external.evaluate_fgh(inputs.tolist(), fgh=1)
        if log_p == -math.inf:
            return None
        found, slopes = self._external.last, np.array(gradient)
        error, ratio = 3 * found.error, 1.0
        if (known := self._calibration) is not None and log_p < 0:
            drift = standard_error(found.scatter / log_p - known.scatter)
            error, ratio = 3 * math.hypot(known.error, drift) * -log_p, known.ratio
        score, rate = self._shape.score(ratio * log_p)
        tolerance = self._tolerance(found.probability) * self.shortfall
        accurate = not self.sampled or (known is not None and error <= tolerance)
        lift = 0.0
        if not accurate:
            # An error in the gradient's length grows with the distance that the cut is carried.
            tilt = np.sum(found.gradient_error) / max(np.abs(slopes).sum(), 1e-300)
            lift = rate * (error + 2 * found.blur) + 2 * tilt * (abs(score - self.required) + self.is_objective)
        return Tangent(
            score,
            rate * slopes,
            None if found.curvature is None else rate * found.curvature,
            lift,
            rate * found.gradient_error,
            rate * found.scatter,
            rate * found.blur,
            0.0 if accurate else rate * max(error, tolerance),
            (rate if self.is_objective else self._rate) * tolerance,
            math.exp(ratio * log_p),
        )

    def refine(self, inputs: Array) -> None:
        integrator = self._external.integrator
        self._monitor.oracle_calls += 1
        working = integrator.estimate(inputs)
        tolerance = self._tolerance(working.probability)
        if working.blur > _BLUR * tolerance and not self._tuned:
            integrator.tune(inputs, _BLUR * tolerance)
            self._tuned = True
            return
        self._tuned = True
        measured = integrator.measure(inputs, _MEASURED * self.shortfall * tolerance / 3)
        reached = max(3 * measured.error / _MEASURED, working.blur / _BLUR / _SLACK) / tolerance
        self.shortfall = max(self.shortfall, reached)
        if -math.inf < measured.log_p < 0 and working.log_p < 0:
            ratio, error = measured.log_p / working.log_p, measured.error / -working.log_p
            self._calibration = _Calibration(ratio, error, working.scatter / working.log_p)
        else:
            self._calibration = _Calibration(1.0, 0.0, 0.0)
            self.shortfall = max(self.shortfall, 4 * working.error / tolerance)
