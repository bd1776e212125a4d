"""Choose units in which the problem's numbers are near 1, and refuse what HiGHS would still drop.

The units follow the data, so the same model in other units becomes the same scaled problem.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from ..errors import ChanceError
from ..probability.estimate import Array
from .builder import TERM
from .lp import LARGEST, SMALLEST
from .problem import Node, Problem

_WEAK = 1e-2  # weight of limits and costs beside coefficients: they settle only what those leave open
_OUTLIER = 12.0  # binary orders of magnitude from which a number no longer sways the units
_FACE = 100.0  # weight of a row that defines a face, whose standard deviation is a true unit
_WIDEST = 1e14  # ratio of coefficients in one row
_LARGEST_COMFORTABLE = 1e4  # coefficient, for an absolute tolerance on the row
INFINITE = 1e19  # HiGHS takes limits near this for infinite

Describe = Callable[[int | None, int | None], str]  # names a row or a column in the user's terms


def scale(raw: Problem, describe: Describe, cost_unit: float | None = None) -> Problem:
    entries = sparse.coo_array(raw.rows)
    # A term's value, and a margin that holds one, take the unit of their row.
    is_term = raw.depth == TERM
    follows = is_term.copy()
    follows[[r.column for r in raw.requirements if np.isnan(raw.unit[r.column])]] = True
    unit, row_unit = _fit_units(raw, entries, follows)

    size = np.where(follows, 0.0, unit)
    for node in raw.nodes:
        if is_term[node.output]:
            size[node.output] = _magnitude(raw, node, unit)
    weights = np.abs(entries.data) * size[entries.col]
    largest = _row_maximum(entries, weights)
    curved = np.unique(entries.row[follows[entries.col]])
    row_unit[curved] = _power_of_two(largest[curved])
    if cost_unit is None:
        costs = np.abs(raw.cost * size)
        cost_unit = float(_power_of_two(np.median(costs[costs > 0]))) if costs.any() else 1.0
    unit[is_term & (raw.cost != 0)] = cost_unit
    own = follows[entries.col]
    unit[entries.col[own]] = row_unit[entries.row[own]] / np.abs(entries.data[own])

    lower, upper = raw.lower / unit, raw.upper / unit
    matrix = _without_negligible(raw, sparse.csr_array(raw.rows.multiply(unit)), np.maximum(-lower, upper))
    row_unit = _balanced(matrix, row_unit, curved, describe)
    cost = raw.cost * unit / cost_unit
    for k in np.flatnonzero(np.abs(cost) > LARGEST).tolist():
        raise ChanceError(
            f"The objective's coefficient of {describe(None, k)} is too large for HiGHS beside the others. "
            "Use a smaller penalty, or a constraint."
        )
    lower, upper = _limits(lower, upper, lambda k: describe(None, k))
    row_lower, row_upper = _limits(raw.row_lower / row_unit, raw.row_upper / row_unit, lambda k: describe(k, None))
    return replace(
        raw,
        cost=cost,
        lower=lower,
        upper=upper,
        floor=raw.floor / unit,
        safe=raw.safe / unit,
        rows=sparse.csr_array(matrix.multiply(1 / row_unit[:, None])),
        row_lower=row_lower,
        row_upper=row_upper,
        requirements=[replace(r, level=r.level / unit[r.column]) for r in raw.requirements],
        unit=unit,
        row_unit=row_unit,
        cost_unit=cost_unit,
    )


def _row_maximum(entries: sparse.coo_array, values: Array) -> Array:
    found = np.zeros(entries.shape[0])
    np.maximum.at(found, entries.row, values)
    return found


def _without_negligible(raw: Problem, matrix: sparse.csr_array, reach: Array) -> sparse.csr_array:
    """Drop coefficients whose bounded variables cannot move the row by more than the LP's tolerance."""
    entries = sparse.coo_array(matrix)
    sizes = np.abs(entries.data)
    limits = np.abs(np.nan_to_num([raw.row_lower, raw.row_upper], posinf=0, neginf=0))
    # An integer's coefficient may be a big-M, beside which everything looks negligible.
    typical = _row_maximum(entries, sizes * ~raw.integer[entries.col])
    typical = np.where(typical > 0, typical, np.where(limits.min(axis=0) > 0, limits.min(axis=0), limits.max(axis=0)))
    keep = sizes * np.maximum(reach[entries.col], 1.0) > SMALLEST / 2 * typical[entries.row]
    keep |= entries.col == raw.defines[entries.row]
    return sparse.csr_array((entries.data[keep], (entries.row[keep], entries.col[keep])), shape=matrix.shape)


def _balanced(matrix: sparse.csr_array, fitted: Array, settled: Array, describe: Describe) -> Array:
    """Row units that centre each row's coefficients on 1, apart from those `settled`, within what HiGHS holds."""
    entries = sparse.coo_array(matrix)
    sizes, used = np.abs(entries.data), np.diff(matrix.indptr) > 0
    most, least = _row_maximum(entries, sizes)[used], 1 / _row_maximum(entries, 1 / sizes)[used]
    for row in np.flatnonzero(used)[most > _WIDEST * least].tolist():
        own = entries.row == row
        large, small = (describe(None, entries.col[own][pick(sizes[own])]) for pick in (np.argmax, np.argmin))
        raise ChanceError(
            f"{describe(row, None)}: the coefficients of {large} and {small} are too far apart for HiGHS, even "
            "after scaling. Set a negligible one to 0, bound its variable, or rescale the model."
        )
    units = fitted.copy()
    units[used] = np.maximum(np.sqrt(most * least), most / _LARGEST_COMFORTABLE)
    units[settled] = fitted[settled]
    units[used] = _power_of_two(np.minimum(units[used], least / (2 * SMALLEST)))
    return units


def _power_of_two(sizes: Array) -> Array:
    """Scaling by these loses no digit."""
    return 2.0 ** np.round(np.log2(np.where(sizes > 0, sizes, 1.0)))


def _limits(lower: Array, upper: Array, name: Callable[[int], str]) -> tuple[Array, Array]:
    for k in np.flatnonzero((lower > LARGEST) | (upper < -LARGEST)).tolist():
        raise ChanceError(
            f"{name(k)} has a limit that is too large for HiGHS beside the model's other numbers, even after "
            "scaling. Check it, or rescale the model."
        )
    return np.where(lower < -INFINITE, -np.inf, lower), np.where(upper > INFINITE, np.inf, upper)


def _fit_units(raw: Problem, entries: sparse.coo_array, follows: Array) -> tuple[Array, Array]:
    """Least squares on logarithms (Curtis and Reid, 1972), which a second pass rids of outliers."""
    count, width = raw.rows.shape
    objective, nothing = width + count, width + count + 1  # unknowns: columns, rows, the objective; then 0
    every_row, every_column = width + np.arange(count), np.arange(width)
    is_face = np.isfinite(np.append(raw.safe, -np.inf))[raw.defines]
    # Each observation: number * unit[column] / unit[row] should be 1, with this weight.
    observations: list[tuple[Any, Any, Any, Any]] = [
        (
            entries.data * ~follows[entries.col],
            entries.col,
            width + entries.row,
            np.where(is_face[entries.row], _FACE, 1.0),
        ),
        (raw.cost * ~follows, every_column, objective, _WEAK),
        *((limit, nothing, every_row, _WEAK) for limit in (raw.row_lower, raw.row_upper)),
        *((limit, nothing, every_column, _WEAK**2) for limit in (raw.lower, raw.upper)),
        (np.ones(nothing), nothing, np.arange(nothing), _WEAK**4),
    ]
    numbers, above, below, weight = (
        np.concatenate(part) for part in zip(*(np.broadcast_arrays(*o) for o in observations), strict=True)
    )
    used = np.isfinite(numbers) & (numbers != 0)
    logs, weight, each = np.log2(np.abs(numbers[used])), weight[used], np.arange(used.sum())
    design = sparse.csc_array(
        (np.repeat([1.0, -1.0], len(each)), (np.tile(each, 2), np.r_[above[used], below[used]])),
        shape=(len(each), nothing + 1),
    )
    exponents: Array = np.r_[np.log2(raw.unit), np.full(count + 1, np.nan), 0.0]
    own = np.flatnonzero(is_face[entries.row] & (entries.col == raw.defines[entries.row]))
    exponents[width + entries.row[own]] = np.log2(-entries.data[own] * raw.unit[entries.col[own]])
    free = np.isnan(exponents)
    exponents[free] = 0.0
    part = design[:, free]
    for _ in range(2):
        normal = sparse.csr_array(part.T @ sparse.diags_array(weight) @ part)
        pull = -part.T @ (weight * (design @ exponents + logs))
        exponents[free] += cg(normal, pull, rtol=1e-9, maxiter=400, M=sparse.diags_array(1 / normal.diagonal()))[0]
        # A tiny coefficient is often rounding, and a huge limit a stand-in for none; the reverse is rare.
        misfit = design @ exponents + logs
        outliers = np.where(above[used] == nothing, np.abs(misfit), -misfit) > _OUTLIER
        if not (outliers & (weight > _WEAK**4)).any():
            break
        weight = np.where(outliers, np.minimum(1e-3 * weight, _WEAK**2), weight)
    units = 2.0 ** np.round(exponents)
    return units[:width], units[width:objective]


def _magnitude(raw: Problem, node: Node, unit: Array) -> float:
    """How much a term changes over its inputs' typical sizes."""
    units, steepest = unit[node.inputs], np.inf
    magnitude = 1.0
    for shrink in 4.0 ** -np.arange(8):
        at = np.clip(shrink * units, raw.lower[node.inputs], raw.upper[node.inputs])
        if (found := node.function.tangent(at, units)) is None:
            continue
        slope = float(np.abs(found.gradient * shrink * units).max())
        bend = 0.0 if found.curvature is None else float(np.abs(np.diag(found.curvature) * (shrink * units) ** 2).max())
        # An exponential has a scale of its own, which may be far below its input's; a power has none.
        steepness = bend / slope if slope else 0.0
        if steepness > 0.9 * steepest:
            break
        magnitude, steepest = max(slope, bend) or 1.0, steepness
        if steepness <= 4:
            break
    return magnitude
