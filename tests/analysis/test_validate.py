import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import reference
from models import LOADINGS, MEAN, STD, cover, four, pair
from pyomo_chance import (
    ChanceConstraint,
    ChanceError,
    Empirical,
    GaussianCopula,
    JointCDF,
    Normal,
    RandomParam,
    validate,
)

CORR = reference.factor_corr([0.7, 0.7])
LOGISTIC = JointCDF(lambda z: special.expit(z).prod(), size=2, sample=lambda rng, n: rng.logistic(size=(n, 2)))


def test_simulation_against_quadrature():
    m = four(initialize=7)
    found, z = validate(m, samples=400_000, confidence=0.999)[m.service], (7 - MEAN) / STD
    assert found.interval[0] < reference.below(z, LOADINGS) < found.interval[1] < found.interval[0] + 0.004
    assert np.array(list(found.failures.values())) / 400_000 == pytest.approx(stats.norm.sf(z), abs=2e-3)
    assert found == validate(m, samples=400_000, confidence=0.999)[m.service]
    assert found.failures != validate(m, samples=400_000, seed=1)[m.service].failures


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        (stats.expon(), stats.expon.cdf(1.5) ** 2),
        (stats.Uniform(a=0, b=2), 0.75**2),
        (stats.poisson(1), stats.poisson.cdf(1, 1) ** 2),
        (stats.multivariate_t([0, 0], CORR, df=3), reference.student_below([1.5, 1.5], [0.7, 0.7], 3)),
        (GaussianCopula(stats.uniform(0, 2), corr=CORR), reference.below([special.ndtri(0.75)] * 2, [0.7, 0.7])),
        (Empirical([[0, 0], [1.5, 1], [2, 0]], weights=[1, 2, 7]), 0.3),
        (LOGISTIC, special.expit(1.5) ** 2),
    ],
)
def test_each_law(law, expected):
    m = cover(law, [1, 1], initialize=1.5)
    assert validate(m)[m.service].probability == pytest.approx(expected, abs=5e-3)


def test_random_coefficients_and_two_constraints():
    m = pair(initialize=8)
    m.gain = RandomParam(distribution=Normal(1, std=0.25))
    m.other = ChanceConstraint(expr=(6, m.gain * m.x[0], 12), probability=0.8)
    found, between = validate(m), stats.norm.cdf(2) - stats.norm.cdf(-1)
    assert found[m.other].probability == pytest.approx(between, abs=5e-3)
    both = between * reference.below([1.5, 1.5], np.sqrt([0.125] * 2))
    assert found.together.probability == pytest.approx(both, abs=5e-3) and "all together" in str(found)


def test_held_out_data_and_the_exact_interval():
    m = cover(Normal(0, std=1), [1, 1], index=["a", "b"], initialize=7)
    found = validate(m, data=pd.DataFrame({"b": [0] * 9 + [8], "a": range(10)}))[m.service]
    assert (found.probability, found.samples, found.failures) == (0.8, 10, {"a": 2, "b": 1})
    assert found.interval == pytest.approx((stats.beta.ppf(0.025, 8, 3), stats.beta.ppf(0.975, 9, 2)))


def test_held_out_data_for_several_parameters():
    m = pair(initialize=5)
    m.extra = RandomParam(distribution=stats.expon())
    m.other = ChanceConstraint(expr=m.x[0] >= m.demand[0] + m.extra, probability=0.9)
    found = validate(m, data={"demand": [[1, 1], [4, 6], [4, 4]], "extra": [1, 0, 2]})
    assert [found[m.service].probability, found[m.other].probability, found.together.probability] == [
        2 / 3,
        2 / 3,
        1 / 3,
    ]
    with pytest.raises(ChanceError, match="one table for each of demand, extra"):
        validate(m, data=np.ones((3, 2)))


def test_memory_is_bounded():
    m = four(initialize=7)
    tracemalloc.start()
    found = validate(m, samples=1e7)[m.service]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.samples == 10**7 and peak < 100e6


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"samples": 0}, "samples is 0"),
        ({"confidence": 95}, "such as 0.95"),
        ({"data": [[1, np.nan]]}, r"demand: .*demand\[1\]"),
        ({"data": np.ones((5, 3))}, "demand: "),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ChanceError, match=words):
        validate(pair(initialize=1), **options)
