import re

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.gdp import Disjunct
from pyomo.mpec import Complementarity, complements
from scipy import stats

import reference
from models import (
    LOADINGS,
    MEAN,
    METHODS,
    STD,
    check_optimal,
    cover,
    four,
    message,
    pair,
    pair_optimum,
    printed,
    solve,
    status,
)
from pyomo_chance import ChanceConstraint, ChanceError, Normal, RandomParam


def highest(results):
    assert status(results) == "infeasible"
    return float(re.search(r"highest attainable probability is ([\d.e-]*\d)", message(results))[1])


def test_the_ordinary_constraints_alone():
    m = pair(bounds=(0, 20), initialize=1)
    m.row = pyo.Constraint(expr=m.x[0] >= 30)
    results = solve(m)
    assert status(results) == "infeasible" and "ordinary constraints" in message(results)
    assert m.x[0].value == 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("top", [7.0, 6.5, 5.0, -5.0])
def test_one_chance_constraint(top, method):
    m = four(bounds=(None, top))
    results = solve(m, method=method)
    assert highest(results) == pytest.approx(reference.below((top - MEAN) / STD, LOADINGS), rel=2e-3, abs=1e-20)
    assert re.search(r"service cannot reach.*carry the risk there: \d \(fails with", message(results))
    assert m.x[0].value is None


def test_the_highest_probability_may_underflow():
    assert highest(solve(pair(bounds=(None, -500)))) == 0


@pytest.mark.parametrize("level", [0.05, 0.9])
def test_limits_that_must_cross(level):
    m = pair()
    m.crossed = ChanceConstraint(expr=(m.x[0] + 1, m.demand[0], m.x[0]), probability=level)
    assert highest(solve(m)) == 0


def test_a_certain_row_that_cannot_hold():
    m = pair(bounds=(0, 20))
    m.certain = ChanceConstraint(expr=[m.x[0] >= 21, m.x[1] >= m.demand[1]], probability=0.5)
    assert highest(solve(m)) == 0


def test_several_together():
    m = pair()
    m.room = ChanceConstraint(expr=[m.x[i] <= m.demand[i] + 5.5 for i in m.I], probability=0.9)
    results = solve(m)
    assert status(results) == "infeasible" and re.search(
        "alone, but not all together: (service, room|room, service)", message(results)
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("build", "offset"), [(pair, 1e-6), (four, 3e-4)])
def test_just_under_and_just_over_the_highest_level(build, offset, method):
    best = pair_optimum() if build is pair else reference.cheapest_cover(np.ones(4), MEAN, STD, LOADINGS, 0.9)[0]
    for level, expected in ((0.9 - offset, "optimal"), (0.9 + offset, "infeasible")):
        m = build(level)
        m.budget = pyo.Constraint(expr=sum(m.x.values()) <= best)
        m.cost.expr = m.x[0]
        results = solve(m, method=method)
        assert status(results) == expected
    assert highest(results) == pytest.approx(0.9, abs=offset / 2)


@pytest.mark.parametrize("method", METHODS)
def test_unbounded(method):
    m = pair(initialize=1)
    m.cost.expr = m.x[0] - m.x[1]
    results = solve(m, method=method)
    assert status(results) == "unbounded" and m.x[0].value == 1


def test_an_unbounded_relaxation_of_an_infeasible_problem():
    m = pair(bounds=(None, 7.8))
    m.free = pyo.Var()
    m.cost.expr = m.free
    assert status(solve(m)) == "infeasible"


def test_an_unbounded_relaxation_of_a_bounded_problem():
    m = pair()
    m.y = pyo.Var()
    m.bowl = ChanceConstraint(expr=9 - m.y**2 >= m.demand[0], probability=0.5)
    m.cost.expr += m.y
    check_optimal(m, solve(m), pair_optimum() - 2)


def test_divergence_is_not_called_a_proof():
    m = pair(bounds=(0, None))
    m.cost.expr = -pyo.sqrt(m.x[0])
    results = solve(m)
    assert status(results) == "unknown" and "seems unbounded" in message(results)


def test_without_convexity_infeasibility_is_not_claimed():
    m = pair(bounds=(0, 20))
    m.wave = pyo.Constraint(expr=pyo.sin(m.x[0]) >= 2)
    assert status(solve(m)) == "noSolution"


def test_two_active_objectives():
    m = pair()
    m.other = pyo.Objective(expr=m.x[0])
    with pytest.raises(ChanceError, match="cost, other. Deactivate"):
        solve(m)


def derivative(m):
    m.t = ContinuousSet(bounds=(0, 1))
    m.v = pyo.Var(m.t)
    return DerivativeVar(m.v)


def logical(m):
    m.b = pyo.BooleanVar()
    return pyo.LogicalConstraint(expr=~m.b)


@pytest.mark.parametrize(
    "component",
    [
        lambda m: Disjunct(),
        lambda m: pyo.SOSConstraint(var=m.x, sos=1),
        lambda m: Complementarity(expr=complements(m.x[0] >= 0, m.x[1] >= 0)),
        logical,
        derivative,
    ],
)
def test_components_that_are_not_handled(component):
    m = pair()
    m.inner = pyo.Block()
    m.inner.odd = component(m)
    before = printed(m)
    with pytest.raises(ChanceError, match="inner.odd is a .* does not handle"):
        solve(m)
    assert printed(m) == before
    m.inner.deactivate()
    check_optimal(m, solve(m), pair_optimum())


@pytest.mark.parametrize("size", [1e-25, 1e-12, 1e16, 1e25])
def test_extreme_coefficients_that_scaling_makes_safe(size):
    m = pair()
    m.y = pyo.Var(bounds=(0, None))
    m.row = pyo.Constraint(expr=size * m.y + m.x[0] >= 20)
    m.cost.expr += 0.1 * size * m.y
    best = reference.cheapest_cover([0.9, 1], [5, 5], [2, 2], np.sqrt([0.125] * 2), 0.9)[0] + 2
    check_optimal(m, solve(m), best)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (lambda m: m.x[0] + 1e-20 * m.x[1] >= 9, r"row: the coefficients of x\[0\] and x\[1\] are too far apart"),
        (lambda m: 1e20 * m.x[0] + m.x[1] >= 9, "row: .*too far apart"),
        (lambda m: m.x[0] >= 1e21, "row has a limit that is too large"),
        (lambda m: np.inf * m.x[0] >= 1, "row: .*infinite or NaN"),
        (lambda m: m.x[0] >= m.unset, "row: "),
        (lambda m: m.unset * m.x[0] >= 1, "row: unset has no numeric value"),
    ],
)
def test_numbers_that_highs_would_drop(row, words):
    m = pair()
    m.unset = pyo.Param(mutable=True)
    m.row = pyo.Constraint(rule=row)
    with pytest.raises(ChanceError, match=words):
        solve(m)


def test_a_huge_limit_matters_only_if_it_is_needed():
    m = pair(bounds=(-1e30, 1e30))
    check_optimal(m, solve(m), pair_optimum())
    m.cost.sense = pyo.maximize
    with pytest.raises(ChanceError, match=r"x\[0\] has a limit so large"):
        solve(m)


def test_a_negligible_coefficient_on_a_bounded_variable():
    m = cover(Normal(0, std=1), [1, 1], bounds=(-10, 10))
    m.w = RandomParam(distribution=Normal(0, std=1))
    m.row = pyo.Constraint(expr=m.x[0] + 6e-17 * m.x[1] >= 5)
    check_optimal(m, solve(m), 5 + stats.norm.ppf(0.9 / stats.norm.cdf(5)))
