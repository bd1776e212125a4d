import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats

import reference
from models import check_optimal, cover, solve, values
from pyomo_chance import ChanceConstraint, ChanceError, Empirical, GaussianCopula, JointCDF, Normal, RandomParam

MEAN, COV = {"a": 5, "b": 2}, {("a", "a"): 4, ("a", "b"): 1, ("b", "a"): 1, ("b", "b"): 1}
EXPECTED = reference.below([1, 1.5], np.sqrt([0.5, 0.5]))


def probability(law, x, index=None):
    m = cover(law, [1] * len(x), index=index)
    m.x.set_values(dict(zip(m.I, x, strict=True)))
    return pyo.value(m.service)


@pytest.mark.parametrize(
    "law",
    [
        Normal([5, 2], cov=[[4, 1], [1, 1]]),
        Normal((np.int64(5), np.float32(2)), cov=np.array([[4, 1], [1, 1]])),
        Normal(np.array([[5], [2]]), std=(2, 1), corr=0.5),
        Normal({"b": 2, "a": 5}, cov=COV),
        Normal(MEAN, cov={("b", "b"): 1, ("b", "a"): 1, ("a", "a"): 4}),
        Normal(MEAN, cov={"b": {"a": 1, "b": 1}, "a": {"b": 1, "a": 4}}),
        Normal(MEAN, std={"b": 1, "a": 2}, corr={("a", "b"): 0.5}),
        Normal(pd.Series({"b": 2, "a": 5}), cov=pd.DataFrame([[1, 1], [4, 1]], ["b", "a"], ["a", "b"])),
        Normal(pd.Series(MEAN, dtype="Int64"), cov=pd.Series(COV)),
        Normal(MEAN, cov=[[4, 1 + 1e-12], [1, 1]]),
        stats.multivariate_normal([5, 2], [[4, 1], [1, 1]]),
        GaussianCopula({"b": stats.norm(2, 1), "a": stats.Normal(mu=5, sigma=2)}, corr=0.5),
    ],
)
def test_containers_and_label_orders(law):
    assert probability(law, [7, 3.5], ["a", "b"]) == pytest.approx(EXPECTED)


def test_multi_dimensional_labels():
    n, s = ("n", 1), ("s", 2)
    law = Normal(pd.Series({s: 2, n: 5}), cov={(n, n): 4, (*n, *s): 1, (s, s): 1})
    assert probability(law, [7, 3.5], [n, s]) == pytest.approx(EXPECTED)


def test_mutable_params_stay_live():
    m = cover(Normal(0, std=1), [1, 1], index=["a", "b"], initialize={"a": 7, "b": 3.5})
    m.mean = pyo.Param(m.I, initialize={"a": 0, "b": 2}, mutable=True)
    m.cov = pyo.Param(m.I, m.I, initialize=COV)
    m.sigma = pyo.Param(initialize=9, mutable=True)
    m.demand.distribution = Normal(m.mean, cov=m.cov)
    m.mean["a"] = 5
    assert pyo.value(m.service) == pytest.approx(EXPECTED)
    m.demand.distribution = Normal([m.mean["a"], 2], std=[2 * m.sigma, m.sigma], corr=0.5)
    twin = m.clone()
    twin.sigma = 1
    assert pyo.value(twin.service) == pytest.approx(EXPECTED) != pyo.value(m.service)


def test_a_law_keeps_its_own_copy_of_an_array():
    mean = np.array([5.0, 2.0])
    law = Normal(mean, cov=[[4, 1], [1, 1]])
    mean[0] = 100
    assert probability(law, [7, 3.5]) == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    "law",
    [
        stats.expon(scale=[1, 2]),
        stats.expon(0, pd.Series({1: 2, 0: 1})),
        {1: stats.expon(scale=2), 0: stats.expon()},
        lambda m, i: stats.expon(scale=i + 1),
        [stats.make_distribution(stats.expon)(), 2 * stats.make_distribution(stats.expon)()],
    ],
)
def test_ways_to_give_independent_laws(law):
    assert probability(law, [1, 4]) == pytest.approx((1 - np.exp(-1)) * (1 - np.exp(-2)))


@pytest.mark.parametrize(
    ("cov", "x", "expected"),
    [
        ([[1, 1], [1, 1]], [1, 2], stats.norm.cdf(1)),
        ([[1, 1 + 1e-13], [1 + 1e-13, 1]], [1, 2], stats.norm.cdf(1)),
        ([[1, -1], [-1, 1]], [1, 2], stats.norm.cdf(1) + stats.norm.cdf(2) - 1),  # Remark 3
        ([[1e-12, 0.5], [0.5, 1e12]], [1e-6, 1.5e6], EXPECTED),
        ([[0, 0], [0, 1]], [0, 1], stats.norm.cdf(1)),
        ([[0, 0], [0, 1]], [-1e-3, 1], 0),
    ],
)
def test_degenerate_covariances(cov, x, expected):
    assert probability(Normal([0, 0], cov=cov), x) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("cov", "costs", "expected"),
    [
        ([[1, 1], [1, 1]], [1, 2], 3 * stats.norm.ppf(0.9)),
        ([[1, -1], [-1, 1]], [1, 1], 2 * stats.norm.ppf(0.95)),
        ([[1e-12, 0], [0, 1e12]], [1e6, 1e-6], 2 * stats.norm.ppf(0.9**0.5)),
        ([[0, 0], [0, 1]], [1, 1], stats.norm.ppf(0.9)),
    ],
)
def test_degenerate_covariances_solve(cov, costs, expected):
    m = cover(Normal([0, 0], cov=cov), costs)
    check_optimal(m, solve(m), expected)
    assert pyo.value(m.service) == pytest.approx(0.9)


def simulated_risk(x, mean, cov):
    draws = np.random.default_rng(0).multivariate_normal(mean, cov, 400_000, method="eigh")
    return (draws > x).any(axis=1).mean()


def test_a_squared_exponential_covariance_on_a_fine_grid():
    grid = np.linspace(0, 1, 60)
    cov = np.exp(-0.5 * (np.subtract.outer(grid, grid) / 0.3) ** 2)
    m = cover(Normal(0, cov=cov), np.ones(60))
    results = solve(m)
    assert pyo.check_optimal_termination(results) and results.solver.oracle_calls <= 80
    assert simulated_risk(values(m.x), np.zeros(60), cov) == pytest.approx(0.1, abs=2e-3)


def test_a_fit_from_fewer_observations_than_parameters():
    data = pd.DataFrame(np.random.default_rng(1).normal(10, 2, (4, 7)), columns=list("gfedcba"))
    m = cover(Normal.fit(data), np.ones(7), index=list("abcdefg"))
    assert pyo.check_optimal_termination(solve(m))
    ordered = data[list("abcdefg")]
    assert simulated_risk(values(m.x), ordered.mean(), ordered.cov()) == pytest.approx(0.1, abs=2e-3)


ROUNDED = [[1, 0.71, 0.71], [0.71, 1, 0], [0.71, 0, 1]]


@pytest.mark.parametrize(
    ("law", "size", "words"),
    [
        (Normal(0, cov=[[1, 0], [1, 1]]), 2, "not symmetric"),
        (
            Normal(0, cov=[[0.5, -0.6], [-0.6, 0.51]]),
            2,
            r"correlation of -1.19 between demand\[0\] and demand\[1\].*corr=",
        ),
        (Normal(0, cov=[[1, -0.9, -0.9], [-0.9, 1, -0.9], [-0.9, -0.9, 1]]), 3, "eigenvalue -0.8.*Normal.fit"),
        (Normal(0, std=1, corr=ROUNDED), 3, "eigenvalue -0.004.*Rounding.*2 decimals"),
        (Normal(0, cov=[[0, 1], [1, 1]]), 2, "no variance"),
        (Normal(0, cov=[[-1, 0], [0, 1]]), 2, "negative variance"),
        (Normal(0, std=1, corr=[[4, 1], [1, 4]]), 2, "diagonal.*cov="),
        (Normal(0, std=[1, -1]), 2, r"std is negative for demand\[1\]"),
        (Normal([1, 2, 3], std=1), 2, r"mean has shape \(3,\).*2 numbers"),
        (Normal(0, cov=[1, 1]), 2, "2 by 2"),
        (Normal(0, cov=[[1, 0], [1]]), 2, "differ in length"),
        (Normal({0: 1, 5: 1}, std=1), 2, "missing 1; extra 5"),
        (Normal(pd.Series([1, 2], [0, 0]), std=1), 2, "repeated 0"),
        (Normal(0, cov={(0, 0): 1, (1, 1): 1}), 2, r"missing the pairs \(0, 1\)"),
        (Normal(0, cov={(0, 0): 1, (0, 7): 1}), 1, "extra keys"),
        (Normal([1, np.nan], std=1), 2, r"NaN for demand\[1\]"),
        (Normal(["1", 2], std=1), 2, r"the text '1' for demand\[0\]"),
        (Normal.fit(pd.DataFrame([[1, 2], [3, "n/a"]], [1990, 1991])), 2, r"'n/a' in row 1991, column demand\[1\]"),
        (Normal.fit([[1, 2], [None, 3]]), 2, r"row 1, column demand\[0\]"),
        (Normal.fit([[1, 2]]), 2, "two observations"),
        (Empirical([[1, np.inf]]), 2, "inf in row 0"),
        (Empirical([[1, 2, 3]]), 2, "2 columns"),
        (Empirical([[1], [2]], weights=[1, -1]), 1, "negative"),
        (Empirical([[1], [2]], weights=[1]), 1, "weights has shape"),
        (stats.multivariate_normal([0], [[1]]), 2, "shape"),
        ([stats.expon()], 2, "1 laws for 2 members"),
        (stats.gamma, 1, "no parameters yet"),
        (stats.expon(scale=-1), 1, "rejects the parameters"),
        (GaussianCopula(stats.poisson(3), corr=0.5), 2, "continuous"),
        (JointCDF(np.prod, size=3), 2, "size 3"),
        (5, 1, "int is not a distribution"),
        (None, 1, "needs a law"),
        (Normal(0, cov=np.broadcast_to(1.0, (20_000, 20_000))), 20_000, "limit of 4,000"),
    ],
)
def test_refusals_name_the_component_and_the_cause(law, size, words):
    m = pyo.ConcreteModel()
    with pytest.raises(ChanceError, match=f"^demand.*{words}"):
        m.demand = RandomParam(range(size), distribution=law)
    assert m.component("demand") is None


@pytest.mark.parametrize("arguments", [{}, {"cov": 1, "std": 1}, {"cov": 1, "corr": 0}])
def test_a_normal_needs_one_kind_of_spread(arguments):
    with pytest.raises(ChanceError, match="either cov=, or std="):
        Normal(0, **arguments)


def test_a_refused_law_leaves_the_old_one():
    m = pyo.ConcreteModel()
    m.w = RandomParam(distribution=Normal(0, cov=4))
    m.c = ChanceConstraint(expr=m.w <= 2, probability=0.5)
    with pytest.raises(ChanceError, match="w: std is negative"):
        m.w.distribution = Normal(0, std=-1)
    with pytest.raises(ChanceError, match="takes no value"):
        m.w = 3
    assert pyo.value(m.c) == pytest.approx(stats.norm.cdf(1))


def test_a_scipy_law_with_a_mutable_param():
    m = cover(stats.norm(), [1], initialize=3)
    m.mu = pyo.Param(mutable=True, initialize=1)
    m.demand.distribution = stats.gumbel_r(m.mu, 2)
    m.mu = 2
    assert pyo.value(m.service) == pytest.approx(stats.gumbel_r.cdf(3, 2, 2))


def test_what_only_looks_like_a_law_or_a_change_of_one():
    m = cover(Normal(0, std=1), [1, 1])
    with pytest.raises(ChanceError, match="demand: gaussian_kde is not a distribution"):
        m.demand.distribution = stats.gaussian_kde([1.0, 2, 4])
    with pytest.raises(ChanceError, match="cannot be changed"):
        m.demand.distribution.mean = 5
