"""Dispatch three plants so that every line stays within its rating, whatever two wind farms do.

The gas plant sits at the reference bus and takes up the forecast errors. The network is made up.
"""

import pyomo.environ as pyo

from pyomo_chance import Normal, RandomParam, expectation, report

LOAD = 500  # MW
COSTS = {"hydro": (8, 0.02), "coal": (15, 0.03), "gas": (30, 0.05)}  # per MW, and per MW squared
# A line's rating, and its flow per MW from each source.
LINES = {
    "north-city": (190, {"hydro": 0.62, "coal": 0.15, "coast": 0.48, "hills": 0.22}),
    "north-west": (70, {"hydro": 0.38, "coal": -0.15, "coast": -0.2, "hills": -0.22}),
    "west-city": (200, {"hydro": 0.23, "coal": 0.61, "coast": 0.32, "hills": 0.35}),
    "west-hills": (45, {"hydro": 0.15, "coal": 0.24, "coast": 0.2, "hills": -0.57}),
    "hills-city": (110, {"hydro": 0.15, "coal": 0.24, "coast": 0.2, "hills": 0.43}),
}


def build():
    m = pyo.ConcreteModel()
    m.output = pyo.Var(list(COSTS), bounds=(0, 300))
    m.wind = RandomParam(["coast", "hills"], distribution=Normal([80, 60], std=[20, 15], corr=0.6))
    m.balance = pyo.Constraint(expr=sum(m.output.values()) + expectation(sum(m.wind.values())) == LOAD)

    @m.ChanceConstraint(probability=0.99)
    def secure(m):
        source = dict(m.output.items()) | dict(m.wind.items())
        rows = {"gas": (0, LOAD - sum(source[s] for s in source if s != "gas"), 300)}
        for line, (rating, shares) in LINES.items():
            rows[line] = (-rating, sum(share * source[s] for s, share in shares.items()), rating)
        return rows

    m.cost = pyo.Objective(expr=sum(a * m.output[p] + b * m.output[p] ** 2 for p, (a, b) in COSTS.items()))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def main():
    m = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("zoutendijk_cc").solve(m))
    print("Output:", ", ".join(f"{plant} {m.output[plant].value:.0f} MW" for plant in COSTS))
    print(f"Cost {pyo.value(m.cost):,.0f}, price of load {m.dual[m.balance]:.2f}\n")
    print(report(m))


if __name__ == "__main__":
    main()
