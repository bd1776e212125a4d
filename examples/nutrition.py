"""The cheapest diet that meets all nine needs of 90 % of a population (section 8 of Prékopa, 1970).

The foods and the mean needs are Stigler's (1945). How needs vary from person to person, and how they move
together, are assumptions.
"""

import csv
from pathlib import Path

import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, Normal, RandomParam

# Mean daily need, its relative standard deviation, and its correlation with body size.
NEEDS = {
    "energy_1000kcal": (3, 0.1, 0.8),
    "protein_g": (70, 0.125, 0.7),
    "calcium_g": (0.8, 0.125, 0.4),
    "iron_mg": (12, 0.15, 0.3),
    "vitA_1000IU": (5, 0.2, 0.3),
    "thiamin_mg": (1.8, 0.1, 0.7),
    "riboflavin_mg": (2.7, 0.1, 0.6),
    "niacin_mg": (18, 0.15, 0.7),
    "vitC_mg": (75, 0.1, 0.2),
}


def build(share=0.9):
    with open(Path(__file__).parent / "data" / "stigler_foods.csv", newline="", encoding="utf-8") as file:
        per_dollar = {row["food"]: row for row in csv.DictReader(file)}
    mean = {n: need for n, (need, _, _) in NEEDS.items()}
    std = {n: need * spread for n, (need, spread, _) in NEEDS.items()}
    corr = {(a, b): 1 if a == b else NEEDS[a][2] * NEEDS[b][2] for a in NEEDS for b in NEEDS}

    m = pyo.ConcreteModel()
    m.foods = pyo.Set(initialize=list(per_dollar))
    m.nutrients = pyo.Set(initialize=list(NEEDS))
    m.spend = pyo.Var(m.foods, within=pyo.NonNegativeReals, doc="dollars a day")
    m.need = RandomParam(m.nutrients, distribution=Normal(mean, std=std, corr=corr))

    @m.Expression(m.nutrients)
    def intake(m, n):
        return sum(float(per_dollar[food][n]) * m.spend[food] for food in m.foods)

    m.served = ChanceConstraint(expr={n: m.intake[n] >= m.need[n] for n in m.nutrients}, probability=share)
    m.cost = pyo.Objective(expr=365 * sum(m.spend.values()))
    return m


def main():
    plans = {"mean needs": build(), "each at 90 %": build(), "all at 90 %": build()}
    by_mean, by_nutrient, _ = plans.values()
    by_mean.served.deactivate()
    by_mean.enough = pyo.Constraint(by_mean.nutrients, rule=lambda m, n: m.intake[n] >= NEEDS[n][0])
    pyo.TransformationFactory("chance.individual").apply_to(by_nutrient)
    for m in plans.values():
        pyo.assert_optimal_termination(pyo.SolverFactory("zoutendijk_cc").solve(m))

    def line(label, cell):
        print(f"{label:<26}" + "".join(f"{cell(name, m):>14}" for name, m in plans.items()))

    line("Dollars a year, 1939", lambda name, m: name)
    for food in by_mean.foods:
        if any(m.spend[food].value > 1e-6 for m in plans.values()):
            line(food, lambda name, m, food=food: f"{365 * m.spend[food].value:.2f}")
    line("Total", lambda name, m: f"{pyo.value(m.cost):.2f}")
    line("People with all needs met", lambda name, m: f"{pyo.value(m.served):.1%}")


if __name__ == "__main__":
    main()
