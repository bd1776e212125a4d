"""One SciPy law of one variable, frozen or new style, behind one interface."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

from .estimate import Array


def is_univariate(law: object) -> bool:
    frozen = isinstance(getattr(law, "dist", law), stats.rv_continuous | stats.rv_discrete)
    return frozen or all(hasattr(law, name) for name in ("icdf", "ccdf", "sample"))


class Marginal:
    """A law with scalar parameters."""

    def __init__(self, law: Any) -> None:
        self._law, self._new_style = law, hasattr(law, "icdf")
        family = getattr(law, "dist", law)
        self.name = str(law) if self._new_style else family.name
        if self._new_style:
            self.discrete = any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__)
            self.normal = isinstance(law, stats.Normal)
        else:
            self.discrete = isinstance(family, stats.rv_discrete)
            self.normal = isinstance(family, type(stats.norm))

    def _call(self, frozen: str, new_style: str, at: Array | float) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(getattr(self._law, new_style if self._new_style else frozen)(at), dtype=float)

    def tail(self, sign: int, limit: Array | float) -> Array:
        """P(sign * X > limit), for a continuous law."""
        return self._call("sf", "ccdf", limit) if sign > 0 else self._call("cdf", "cdf", -limit)

    def limit(self, sign: int, tail: Array | float) -> Array:
        """The inverse of `tail`."""
        return self._call("isf", "iccdf", tail) if sign > 0 else -self._call("ppf", "icdf", tail)

    def density(self, sign: int, limit: Array | float) -> Array:
        return self._call("pdf", "pdf", sign * limit)

    def at_score(self, sign: int, score: Array) -> Array:
        """The value of sign * X at a normal score, accurate in both tails."""
        small = special.ndtr(-np.abs(score))
        values = np.empty_like(small)
        values[score > 0] = self.limit(sign, small[score > 0])
        values[score <= 0] = -self.limit(-sign, small[score <= 0])
        return values

    def mean(self) -> float:
        return float(self._law.mean())

    def std(self) -> float:
        return float(self._law.standard_deviation() if self._new_style else self._law.std())

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        draws = self._law.sample(count, rng=rng) if self._new_style else self._law.rvs(size=count, random_state=rng)
        return np.asarray(draws, dtype=float)

    def atoms(self, most: int) -> tuple[Array, Array] | None:
        """A discrete law's values and masses, short of tails that a double cannot tell from nothing."""
        family = getattr(self._law, "dist", self._law)
        if hasattr(family, "xk"):
            return family.xk + float(self._law.support()[0] - family.xk[0]), np.asarray(family.pk, dtype=float)
        low, high = -float(self.limit(-1, 1e-15)), float(self.limit(1, 1e-15))
        if not high - low < most:
            return None
        values = np.arange(low, high + 0.5)
        return values, self._call("pmf", "pmf", values)
