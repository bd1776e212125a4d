"""One chance constraint as it stands now: what solvers, transformations and reports work from."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core.expr.numvalue import is_fixed
from scipy import sparse, stats

from ..errors import ChanceError
from ..probability.discrete import is_discrete
from ..probability.estimate import Array
from ..probability.event import Event, Sides
from .affine import number, separate
from .constraint import check_same_model, checked_level
from .function import ProbabilityFunction, probability_calls


@contextmanager
def naming(component: Any) -> Iterator[None]:
    """Put the component's name before any refusal that lacks it."""
    try:
        yield
    except ChanceError as error:
        if str(error).startswith(component.name):
            raise
        raise ChanceError(f"{component.name}: {error}") from error.__cause__


def as_probability(expr: Any) -> tuple[float, Any, float] | None:
    """`expr` as (a, call, b) for `a * call + b`, where `call` is one call of a probability function."""
    calls = probability_calls(expr)
    if len(calls) != 1:
        return None
    affine, pieces = separate(expr, opaque=calls[0])
    if affine.variables or len(pieces) != 1 or pieces[0][1] is not calls[0] or not pieces[0][0]:
        return None
    return pieces[0][0], calls[0], affine.constant


@dataclass(frozen=True, eq=False)
class Joint:
    """Side k reads `margins[k] + (weights @ xi)[k] >= 0`, with the moving coefficients added to the weights."""

    member: Any
    function: ProbabilityFunction
    arguments: list[Any]
    level: float
    sides: Sides
    columns: Array  # of each of the layout's parameters
    moving: list[tuple[int, int, Any]]  # side, column, and a coefficient that holds variables

    @classmethod
    def of(cls, member: Any) -> Joint:
        with naming(member):
            lower, body, upper = member.to_bounded_expression()
            found = as_probability(body)
            if found is None or found[0] < 0 or lower is None or upper is not None:
                raise ChanceError(
                    "it was rewritten and no longer reads P(...) >= level. Leave chance constraints out of "
                    "that transformation, or apply a chance.* transformation first."
                )
            factor, call, offset = found
            level = lower if (factor, offset) == (1, 0) else (lower - offset) / factor
            return cls.of_call(member, call, checked_level(level, member.name))

    @classmethod
    def of_call(cls, member: Any, call: Any, level: float) -> Joint:
        layout, arguments = call._fcn.layout, list(call.args)
        check_same_model(member, layout.parameters)
        coefficients = arguments[len(layout.row_of) :]
        fixed = [is_fixed(coefficient) for coefficient in coefficients]
        numbers = [number(c) if is_number else 0.0 for c, is_number in zip(coefficients, fixed, strict=True)]
        sides, columns = layout.sides(member.name, np.array(numbers))
        places = zip(layout.side[layout.is_argument], columns[layout.parameter[layout.is_argument]], strict=True)
        moving = [(*at, c) for at, c, is_number in zip(places, coefficients, fixed, strict=True) if not is_number]
        return cls(member, call._fcn, arguments, level, sides, columns, moving)

    @property
    def name(self) -> str:
        return str(self.member.name)

    @property
    def margins(self) -> list[Any]:
        return self.arguments[: len(self.sides.names)]

    @property
    def discrete(self) -> bool:
        return any(map(is_discrete, self.sides.laws))

    @cached_property
    def event(self) -> Event:
        """For continuous laws and no moving coefficient."""
        return Event(self.sides)

    @cached_property
    def links(self) -> sparse.csr_array:
        """Not zero where a side may depend on a component."""
        at = np.array([entry[:2] for entry in self.moving], dtype=int).reshape(-1, 2).T
        return abs(self.sides.weights) + sparse.csr_array((np.ones(at.shape[1]), tuple(at)), self.sides.weights.shape)

    @cached_property
    def _moving_by_side(self) -> dict[int, list[tuple[int, Any]]]:
        found: dict[int, list[tuple[int, Any]]] = {}
        for side, column, coefficient in self.moving:
            found.setdefault(int(side), []).append((column, coefficient))
        return found

    def moving_in(self, side: int) -> list[tuple[int, Any]]:
        return self._moving_by_side.get(side, [])

    def side_law(self, side: int) -> tuple[Array, Array]:
        """Under an elliptical law, the mean and the root of what each moving coefficient of a side multiplies.

        The last entry of each is for the rest of the side.
        """
        centre, root = self.sides.pooled([True] * len(self.sides.laws))
        columns, rest = [column for column, _ in self.moving_in(side)], self.sides.weights[[side]]
        roots = sparse.csr_array(sparse.vstack([root[columns], rest @ root]))
        return np.r_[centre[columns], rest @ centre], roots[:, np.unique(roots.indices)].toarray()

    def standard_law(self) -> Any:
        """Of any standardised side, under an elliptical law."""
        return stats.norm if self.sides.df == np.inf else stats.t(self.sides.df)

    def values(self) -> list[float]:
        """The function's arguments at the variables' present values."""
        try:
            return [number(argument) for argument in self.arguments]
        except ChanceError as error:
            raise ChanceError(
                f"{self.name}: some variables in its rows have no value. Solve the model first, or set them."
            ) from error
