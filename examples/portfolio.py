"""The highest expected return that loses more than 5 % in only one year of twenty. The figures are made up."""

import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, Normal, RandomParam, convexity, expectation

MEAN = {"cash": 0.01, "bonds": 0.03, "property": 0.055, "shares": 0.08}
STD = {"cash": 0, "bonds": 0.05, "property": 0.12, "shares": 0.18}
CORR = [[1, 0, 0, 0], [0, 1, 0.2, -0.1], [0, 0.2, 1, 0.5], [0, -0.1, 0.5, 1]]


def build():
    m = pyo.ConcreteModel()
    m.assets = pyo.Set(initialize=list(MEAN))
    m.weight = pyo.Var(m.assets, within=pyo.NonNegativeReals)
    m.ret = RandomParam(m.assets, distribution=Normal(MEAN, std=STD, corr=CORR))
    m.invested = pyo.Constraint(expr=sum(m.weight.values()) == 1)
    m.total = pyo.Expression(expr=sum(m.ret[a] * m.weight[a] for a in m.assets))
    m.value_at_risk = ChanceConstraint(expr=m.total >= -0.05, risk=0.05)
    m.expected = pyo.Objective(expr=expectation(m.total), sense=pyo.maximize)
    return m


def main():
    m = build()
    print(convexity(m.value_at_risk))
    pyo.assert_optimal_termination(pyo.SolverFactory("zoutendijk_cc").solve(m))
    for asset in m.assets:
        print(f"{asset:<10}{m.weight[asset].value:7.1%}")
    print(f"Expected return {pyo.value(m.expected):.2%}, risk {1 - pyo.value(m.value_at_risk):.2%}")


if __name__ == "__main__":
    main()
