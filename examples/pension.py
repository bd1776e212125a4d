"""A pension fund buys bonds so that its cash lasts in all of 15 years, and ends as rich as it can.

The figures are those of the classic cash-matching exercise. Payments are independent, but each year's balance
holds all earlier ones, so the rows are strongly correlated.
"""

import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, Normal, RandomParam, expectation, frontier, report

CAPITAL = 250_000
# Price, coupon, the year of repayment, and what is paid then. Coupons start in the second year.
BONDS = {"short": (980, 60, 6, 1060), "medium": (970, 65, 12, 1060), "long": (1050, 75, 15, 1075)}
PAYMENTS = [1000 * k for k in (11, 12, 14, 15, 16, 18, 20, 21, 22, 24, 25, 30, 31, 31, 31)]


def gain(bond, year):
    """What one bond has brought in by the end of a year, less its price."""
    price, coupon, due, last = BONDS[bond]
    return coupon * (min(year, due - 1) - 1) + (last if year >= due else 0) - price


def build():
    m = pyo.ConcreteModel()
    m.years = pyo.RangeSet(15)
    m.bought = pyo.Var(list(BONDS), within=pyo.NonNegativeReals)
    m.payment = RandomParam(m.years, distribution=Normal(PAYMENTS, std=[500 * year for year in m.years]))

    @m.Expression(m.years)
    def cash(m, year):
        paid = sum(m.payment[k] for k in m.years if k <= year)
        return CAPITAL + sum(gain(bond, year) * m.bought[bond] for bond in BONDS) - paid

    m.solvent = ChanceConstraint(expr={f"year {k}": m.cash[k] >= 0 for k in m.years}, probability=0.95)
    m.wealth = pyo.Objective(expr=expectation(m.cash[15]), sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def main():
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("zoutendijk_cc").solve(m))
    print("Bonds:", ", ".join(f"{m.bought[bond].value:.1f} {bond}" for bond in BONDS))
    print(f"Expected final wealth: {pyo.value(m.wealth):,.0f}")
    print(report(m), frontier(m, m.solvent, [0.8, 0.9, 0.95, 0.99, 0.999]), sep="\n\n")


if __name__ == "__main__":
    main()
