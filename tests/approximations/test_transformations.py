import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

from models import COSTS, MEAN, STD, cover, four, four_optimum, pair, printed, solve, status, values
from pyomo_chance import ChanceConstraint, ChanceError, Empirical, JointCDF, Normal, RandomParam, validate

NAMES = ["chance.bonferroni", "chance.individual", "chance.scenario", "chance.cvar"]


def plain_optimum(m, name, **options):
    pyo.TransformationFactory(name).apply_to(m, **options)
    assert pyo.check_optimal_termination(pyo.SolverFactory("highs").solve(m))
    return pyo.value(m.cost)


@pytest.mark.parametrize(("name", "each"), [("chance.individual", 0.9), ("chance.bonferroni", 0.975)])
def test_quantiles(name, each):
    m = four()
    assert plain_optimum(m, name) == pytest.approx(COSTS @ (MEAN + STD * stats.norm.ppf(each)))
    assert (pyo.value(m.service) > 0.9) == (name == "chance.bonferroni")


def test_a_two_sided_row_halves_its_share_and_a_certain_row_takes_none():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3))
    m.e = RandomParam([0, 1], distribution=stats.expon())
    m.c = ChanceConstraint(expr=[(m.x[0], m.e[0], m.x[1]), m.x[2] >= m.e[1], m.x[2] >= 1], risk=0.2)
    m.cost = pyo.Objective(expr=m.x[1] - m.x[0] + m.x[2])
    plain_optimum(m, "chance.bonferroni")
    assert values(m.x) == pytest.approx(stats.expon.ppf([0.05, 0.95, 0.9]))


def test_quantiles_of_scenarios():
    law = Empirical(np.column_stack([np.arange(10), 2 * np.arange(10)[::-1]]))
    assert plain_optimum(cover(law, [1, 1], 0.8), "chance.individual") == pytest.approx(7 + 14)
    assert plain_optimum(cover(law, [1, 1], 0.8), "chance.bonferroni") == pytest.approx(8 + 16)


def test_random_coefficients_become_a_cone():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0, None))
    m.a = RandomParam([0, 1], distribution=Normal(1, std=0.2))
    m.c = ChanceConstraint(expr=m.a[0] * m.x[0] + m.a[1] * m.x[1] >= 1, probability=0.95)
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    pyo.TransformationFactory("chance.individual").apply_to(m)
    assert status(solve(m)) == "optimal"
    assert pyo.value(m.cost) == pytest.approx(1 / (1 - stats.norm.ppf(0.95) * 0.2 / 2**0.5), rel=1e-4)


def test_sampled_scenarios_come_near_the_optimum_and_follow_the_seed():
    first, again, other = (plain_optimum(four(), "chance.scenario", samples=400, seed=seed) for seed in (1, 1, 2))
    assert first == again != other and first == pytest.approx(four_optimum(), rel=0.04)


def test_cvar_of_one_row_is_the_tail_mean():
    assert plain_optimum(cover(Empirical(range(10)), [1], 0.8), "chance.cvar") == pytest.approx(8.5)
    tail_mean = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1
    assert plain_optimum(cover(stats.norm(), [1]), "chance.cvar", samples=5000) == pytest.approx(tail_mean, abs=0.08)


@pytest.mark.parametrize(("name", "low", "high"), [("chance.scenario", 0.88, 0.92), ("chance.cvar", 0.95, 0.975)])
def test_sampling_serves_a_row_with_no_exact_oracle(name, low, high):
    m = pyo.ConcreteModel()
    m.x, m.e = pyo.Var(), RandomParam([0, 1], distribution=stats.expon())
    m.c = ChanceConstraint(expr=m.x >= m.e[0] + m.e[1], probability=0.9)
    m.cost = pyo.Objective(expr=m.x)
    true = stats.gamma.cdf(plain_optimum(m, name, samples=2000), 2)
    assert low < true < high and validate(m)[m.c].probability == pytest.approx(true, abs=4e-3)


@pytest.mark.parametrize("name", NAMES)
def test_create_using_leaves_the_model_and_writes_an_lp_file(name, tmp_path):
    m = pair()
    before, plain = printed(m), pyo.TransformationFactory(name).create_using(m)
    plain.write(str(tmp_path / "plain.lp"))
    assert printed(m) == before and m.service.active and not plain.service.active


def test_many_combinations_of_discrete_laws_are_sampled():
    m = cover(stats.poisson(10), [1, 1, 1])
    plain_optimum(m, "chance.cvar")
    assert 0.9 < stats.poisson.cdf(values(m.x), 10).prod() < 0.99 and len(m.service_cvar.excess) == 1000


def test_targets_indexed_constraints_and_blocks():
    m = pair()
    m.inner = pyo.Block()
    m.inner.each = ChanceConstraint(m.I, rule=lambda b, i: m.x[i] >= m.demand[i] + 5, probability=0.5)
    plain = pyo.TransformationFactory("chance.bonferroni").create_using(m, targets=m.inner)
    assert plain.service.active and not plain.inner.each[0].active
    assert status(solve(plain)) == "optimal" and values(plain.x) == pytest.approx([10, 10], rel=1e-3)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("chance.scenario", {"sample": 10}, "no argument 'sample'. It takes samples, seed"),
        ("chance.cvar", {"samples": 0}, "samples is 0"),
        ("chance.cvar", {}, "other.*sample"),
        ("chance.bonferroni", {}, "other: .*sums.*chance.scenario"),
    ],
)
def test_a_refusal_leaves_the_model_as_it_was(name, options, words):
    m = pair()
    m.w = RandomParam(distribution=JointCDF(lambda z: stats.logistic.cdf(z[0]), size=1))
    m.other = ChanceConstraint(expr=m.x[0] >= m.w + m.demand[0], probability=0.9)
    before = printed(m)
    with pytest.raises(ChanceError, match=words):
        pyo.TransformationFactory(name).apply_to(m, **options)
    assert printed(m) == before
