"""When to set up a machine, and how much to make, so that no month runs short with probability 0.95."""

import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, Normal, RandomParam, expectation

DEMAND = [90, 110, 130, 80, 70, 100, 140, 120]
SET_UP, HOLDING, CAPACITY = 300, 1, 500


def build():
    m = pyo.ConcreteModel()
    m.months = pyo.RangeSet(len(DEMAND))
    m.lot = pyo.Var(m.months, within=pyo.NonNegativeReals)
    m.set_up = pyo.Var(m.months, within=pyo.Binary)
    m.demand = RandomParam(m.months, distribution=Normal(DEMAND, std=20))
    m.needs_set_up = pyo.Constraint(m.months, rule=lambda m, t: m.lot[t] <= CAPACITY * m.set_up[t])
    m.stock = pyo.Expression(m.months, rule=lambda m, t: sum(m.lot[k] - m.demand[k] for k in m.months if k <= t))
    m.service = ChanceConstraint(expr={t: m.stock[t] >= 0 for t in m.months}, probability=0.95)
    m.cost = pyo.Objective(expr=sum(SET_UP * m.set_up[t] + HOLDING * expectation(m.stock[t]) for t in m.months))
    return m


def main():
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("zoutendijk_cc").solve(m))
    for t in m.months:
        if m.set_up[t].value:
            print(f"Month {t}: make {m.lot[t].value:.0f}")
    print(f"Expected cost {pyo.value(m.cost):.0f}, never short with probability {pyo.value(m.service):.3f}")


if __name__ == "__main__":
    main()
