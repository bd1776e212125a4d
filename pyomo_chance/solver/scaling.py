"""Choose units in which the problem's numbers are near 1, and refuse what HiGHS would still drop.

The units follow the data, so the same model in other units becomes the same scaled problem.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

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
INFINITE = 1e19  # HiGHS takes limits near this for infinite


def scale(raw: Problem, describe: Callable[[int | None, int | None], str], cost_unit: float | None = None) -> Problem:
    """`describe(row, column)` names a place in the user's model."""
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
    largest = np.zeros(len(row_unit))
    np.maximum.at(largest, entries.row, weights)
    curved = np.unique(entries.row[follows[entries.col]])
    row_unit[curved] = _power_of_two(largest[curved])
    if cost_unit is None:
        costs = np.abs(raw.cost * size)
        cost_unit = float(_power_of_two(np.median(costs[costs > 0]))) if costs.any() else 1.0
    unit[is_term & (raw.cost != 0)] = cost_unit
    own = follows[entries.col]
    unit[entries.col[own]] = row_unit[entries.row[own]] / np.abs(entries.data[own])

    lower, upper = raw.lower / unit, raw.upper / unit
    data = entries.data * unit[entries.col] / row_unit[entries.row]
    keep = (np.abs(data) > SMALLEST) | (np.abs(data) * np.maximum(-lower, upper)[entries.col] > SMALLEST)
    rows, columns, data = entries.row[keep], entries.col[keep], data[keep]
    # Lift a row whose smallest coefficient would vanish.
    least = np.full(len(row_unit), np.inf)
    np.minimum.at(least, rows, np.abs(data))
    lift = 2.0 ** np.ceil(np.log2(np.maximum(2 * SMALLEST / least, 1.0)))
    row_unit, data = row_unit / lift, data * lift[rows]
    for k in np.flatnonzero(np.abs(data) > np.where(lift[rows] > 1, 1e6, LARGEST)):
        small = np.flatnonzero(rows == rows[k])[np.abs(data[rows == rows[k]]).argmin()]
        raise ChanceError(
            f"{describe(rows[k], None)}: the coefficients of {describe(None, columns[k])} and "
            f"{describe(None, columns[small])} are too far apart for HiGHS, even after scaling. "
            "Set a negligible one to 0, bound its variable, or rescale the model."
        )
    cost = raw.cost * unit / cost_unit
    for k in np.flatnonzero(np.abs(cost) > LARGEST):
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
        rows=sparse.csr_array((data, (rows, columns)), shape=raw.rows.shape),
        row_lower=row_lower,
        row_upper=row_upper,
        requirements=[replace(r, level=r.level / unit[r.column]) for r in raw.requirements],
        unit=unit,
        row_unit=row_unit,
        cost_unit=cost_unit,
    )


def _power_of_two(sizes: Array) -> Array:
    """Scaling by these loses no digit."""
    return 2.0 ** np.round(np.log2(np.where(sizes > 0, sizes, 1.0)))


def _limits(lower: Array, upper: Array, name: Callable[[int], str]) -> tuple[Array, Array]:
    for k in np.flatnonzero((lower > LARGEST) | (upper < -LARGEST)):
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
    # Each observation: number * unit[column] / unit[row] should be 1, with this weight.
    observations = [
        (entries.data * ~follows[entries.col], entries.col, width + entries.row, 1.0),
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
    exponents = np.r_[np.log2(raw.unit), np.full(count + 1, np.nan), 0.0]
    free = np.isnan(exponents)
    exponents[free] = 0.0
    part = design[:, free]
    for _ in range(2):
        normal = sparse.csr_array(part.T @ sparse.diags_array(weight) @ part)
        pull = -part.T @ (weight * (design @ exponents + logs))
        exponents[free] += cg(normal, pull, rtol=1e-9, maxiter=400, M=sparse.diags_array(1 / normal.diagonal()))[0]
        outliers = np.abs(design @ exponents + logs) > _OUTLIER
        if not (outliers & (weight > _WEAK**4)).any():
            break
        weight = np.where(outliers, 1e-3 * weight, weight)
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
