"""The interface between a law and everything else.

A face is the event X <= z for one standardised random variable X. A factor is a set of faces that
is independent of all others, so an event's probability is the product over its factors.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from .estimate import Array, Estimate, Resources, product
from .shape import Shape


class Integrator(Protocol):
    @property
    def sampled(self) -> bool:
        """Whether the estimates have an error."""

    def estimate(self, z: Array) -> Estimate:
        """Quickly, and on the same points each time."""

    def tune(self, z: Array, blur: float) -> None:
        """Make the gradient of `estimate` this sharp near `z`."""

    def measure(self, z: Array, error: float) -> Estimate:
        """On fresh points, to this standard error of log P."""


class Factor(Protocol):
    size: int

    def limits(self, tail: float) -> Array:
        """Where each face alone fails with probability `tail`."""

    def tails(self, z: Array) -> Array:
        """The probability that each face alone fails."""

    def shape(self, level: float) -> Shape:
        """What is known where each face alone holds with probability `level` or more."""

    def integrator(self, resources: Resources, number: Callable[[], int]) -> Integrator:
        """`number` hands out a new seed offset on each call."""


class Exact:
    """A closed form as an integrator."""

    sampled = False

    def __init__(self, formula: Callable[[Array], Estimate]) -> None:
        self._formula = formula

    def estimate(self, z: Array) -> Estimate:
        return self._formula(z)

    def tune(self, z: Array, blur: float) -> None:
        """A closed form is as sharp as it gets."""

    def measure(self, z: Array, error: float) -> Estimate:
        return self._formula(z)


class Independent:
    """The product of integrators, each over its own positions of z."""

    def __init__(self, parts: Sequence[tuple[Array, Integrator]]) -> None:
        self._parts = parts
        self._sampled = sum(part.sampled for _, part in parts)
        self.sampled = self._sampled > 0

    def estimate(self, z: Array) -> Estimate:
        return product(len(z), [(where, part.estimate(z[where])) for where, part in self._parts])

    def tune(self, z: Array, blur: float) -> None:
        for where, part in self._parts:
            part.tune(z[where], blur / max(self._sampled, 1))

    def measure(self, z: Array, error: float) -> Estimate:
        share = error / np.sqrt(max(self._sampled, 1))
        return product(len(z), [(where, part.measure(z[where], share)) for where, part in self._parts])
