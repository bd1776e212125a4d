"""The affine part of a Pyomo expression, with parameters and fixed variables at their present values."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import is_fixed
from pyomo.repn import generate_standard_repn

from ..errors import ChanceError
from .splitting import shorten


@dataclass
class Affine:
    variables: dict[int, Any] = field(default_factory=dict)  # by id, as are the coefficients
    coefficients: dict[int, float] = field(default_factory=dict)
    constant: float = 0.0

    def add(self, variable: Any, coefficient: float) -> None:
        key = id(variable)
        self.variables[key] = variable
        self.coefficients[key] = self.coefficients.get(key, 0.0) + coefficient

    def key(self) -> tuple[Any, ...]:
        return self.constant, *sorted(self.coefficients.items())

    def interval(self) -> tuple[float, float]:
        """Its range over the variables' bounds."""
        low = high = self.constant
        for key, coefficient in self.coefficients.items():
            if coefficient:
                lower, upper = self.variables[key].bounds
                ends = -math.inf if lower is None else lower, math.inf if upper is None else upper
                low += min(coefficient * end for end in ends)
                high += max(coefficient * end for end in ends)
        return low, high


def number(expr: Any) -> float:
    """The value of an expression that holds no free variable."""
    try:
        return float(expr if expr.__class__ in native_types else expr())
    except ChanceError:
        raise
    except (TypeError, ValueError, ArithmeticError) as error:
        raise ChanceError(
            f"{shorten(expr)} has no numeric value. Give every Param and fixed variable in it one."
        ) from error


def separate(expr: Any, sign: float = 1.0, opaque: Any = None) -> tuple[Affine, list[tuple[float, Any]]]:
    """`sign * expr` as an affine part and nonlinear pieces with their factors. The node `opaque` is always a piece.

    Pyomo's own representation would multiply out (a + b) ** 2, and recurses on nested Expressions.
    """
    affine, pieces, stack = Affine(), [], [(expr, sign)]
    while stack:
        node, factor = stack.pop()
        if node.__class__ is nodes.MonomialTermExpression:
            coefficient, node = node.args
            factor *= number(coefficient)
        if node is opaque and node is not None:
            pieces.append((factor, node))
        elif node.__class__ in native_types or not node.is_potentially_variable():
            affine.constant += factor * number(node)
        elif node.is_variable_type():
            if node.fixed:
                affine.constant += factor * number(node)
            else:
                affine.add(node, factor)
        elif isinstance(node, nodes.SumExpression) or node.is_named_expression_type():
            stack.extend((arg, factor) for arg in reversed(node.args))
        elif (inner := _scaled(node)) is not None:
            stack.append((inner[0], factor * inner[1]))
        elif is_fixed(node):
            affine.constant += factor * number(node)
        elif node.polynomial_degree() in (0, 1):
            stack.append((generate_standard_repn(node).to_expression(), factor))
        else:
            pieces.append((factor, node))
    return affine, pieces


def _scaled(node: Any) -> tuple[Any, float] | None:
    """The node as a fixed multiple of one of its arguments."""
    if isinstance(node, nodes.NegationExpression):
        return node.arg(0), -1.0
    if isinstance(node, nodes.ProductExpression):
        for fixed, other in (node.args, reversed(node.args)):
            if is_fixed(fixed):
                return other, number(fixed)
    if isinstance(node, nodes.DivisionExpression) and is_fixed(node.arg(1)):
        return node.arg(0), number(1 / node.arg(1))
    return None
