"""Faces under a normal or t law: exact where a formula exists, sampled otherwise."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse, special
from scipy.sparse.csgraph import connected_components

from . import exact
from .chain import chain_order, markov_chain
from .estimate import Array, Resources
from .factor import Exact, Independent, Integrator
from .sampled import SampledFaces
from .shape import NORMAL, Concavity, Shape

PARALLEL = 1e-11  # 1 - |r| below which two faces share a line; it moves the risk by under 1e-5 of itself
_UNCORRELATED = 1e-11


def correlation(directions: sparse.csr_array) -> Array:
    """Of the variables `directions @ y`, given rows of unit length."""
    if directions.nnz > 8 * directions.shape[0]:
        dense = directions[:, np.unique(directions.indices)].toarray()
        corr = dense @ dense.T
    else:
        corr = (directions @ directions.T).toarray()
    corr[np.abs(corr) < _UNCORRELATED] = 0.0
    parallel = np.abs(corr) > 1 - PARALLEL
    corr[parallel] = np.sign(corr[parallel])
    return corr


def group(linked: Array) -> Array:
    """Number the connected groups of a symmetric relation, in order of first appearance."""
    return connected_components(sparse.csr_array(linked), directed=False)[1]


class EllipticalFaces:
    def __init__(self, corr: Array, df: float = math.inf) -> None:
        self.corr, self._df, self.size = corr, df, len(corr)

    def limits(self, tail: float) -> Array:
        return -np.full(self.size, special.ndtri(tail) if math.isinf(self._df) else special.stdtrit(self._df, tail))

    def tails(self, z: Array) -> Array:
        return special.ndtr(-z) if math.isinf(self._df) else special.stdtr(self._df, -z)

    def shape(self, level: float) -> Shape:
        if math.isinf(self._df):
            return NORMAL
        reason = f"the t law is quasi-concave, with P ** (-1/{self._df:g}) convex (Borell 1975)"
        return Shape(Concavity.POWER, reason, self._df)

    def integrator(self, resources: Resources, number: Callable[[], int]) -> Integrator:
        normal = math.isinf(self._df)
        # Under a t law uncorrelated faces still depend on each other.
        blocks = group(self.corr != 0) if normal else np.zeros(self.size, int)
        parts: list[tuple[Array, Integrator]] = []
        alone: list[int] = []
        for block in range(blocks.max() + 1):
            where = np.flatnonzero(blocks == block)
            corr = self.corr[np.ix_(where, where)]
            line, sign, leaders = _lines(corr)
            if len(leaders) == 1 and normal:
                alone.extend(where)
            elif len(leaders) == 1:
                parts.append((where, Exact(partial(exact.student_line, df=self._df))))
            elif len(leaders) == 2 and normal:
                r = corr[leaders[0], leaders[1]]
                parts.append((where, Exact(partial(exact.two_lines, line=line, sign=sign, r=r))))
            elif normal and (order := chain_order(corr[np.ix_(leaders, leaders)])) is not None:
                steps = np.argsort(order)[line]
                chain = partial(markov_chain, line=steps, sign=sign, corr=corr, resources=resources)
                parts.append((where, Exact(chain)))
            else:
                parts.append((where, SampledFaces(corr, self._df, resources, number())))
        if alone:
            line, sign, _ = _lines(self.corr[np.ix_(alone, alone)])
            parts.append((np.array(alone), Exact(partial(exact.independent_lines, line=line, sign=sign))))
        return Independent(parts)


def _lines(corr: Array) -> tuple[Array, Array, Array]:
    """Each face's line and its direction along it, and the first face of each line."""
    leaders, line = np.unique((np.abs(corr) == 1).argmax(axis=1), return_inverse=True)
    return line, corr[np.arange(len(corr)), leaders[line]], leaders
