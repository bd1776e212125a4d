"""The true risk of a plan, by a method that the package does not use."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

_NUMBERS = 2e8  # drawn for one plan


def normal_risk(low: np.ndarray, high: np.ndarray, cov: np.ndarray, most: float = 4e6) -> tuple[float, float]:
    """The probability that a centred normal vector leaves a box, and three standard errors.

    Each draw is made to break one limit, chosen by its own risk, and counts as one over the number of limits that
    it breaks. So the error is in proportion to the risk, however small that is.
    """
    std, rng = np.sqrt(np.diag(cov)), np.random.default_rng(0)
    corr, low, high = cov / np.outer(std, std), low / std, high / std
    values, vectors = np.linalg.eigh(corr)
    root = (vectors[:, values > 1e-10] * np.sqrt(values[values > 1e-10])).T
    tails = np.r_[ndtr(low), ndtr(-high)]
    batch, shares = 2**20 // len(std), []
    for _ in range(int(min(most, _NUMBERS / len(std)) / batch) + 1):
        limit = rng.choice(len(tails), batch, p=tails / tails.sum())
        row, sign = limit % len(std), np.where(limit < len(std), 1, -1)
        draws = rng.standard_normal((batch, len(root))) @ root
        broken = sign * ndtri((1 - rng.random(batch)) * tails[limit])
        draws += corr[row] * (broken - draws[np.arange(batch), row])[:, None]
        shares.append(tails.sum() / np.maximum(((draws < low) | (draws > high)).sum(axis=1), 1))
    found = np.concatenate(shares)
    return found.mean(), 3 * found.std() / np.sqrt(len(found))
