"""Plan a year of releases from Blue Mesa so that the lake stays above its limit in every month.

The inflows are a normal fit of 115 real years (see data/README.md). Prices, turbine limits and storage are
illustrative. Volumes are in 1,000 acre-feet. It draws reservoir.png in the current folder.
"""

import csv
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
from matplotlib import pyplot

from pyomo_chance import Normal, RandomParam, validate

START, LIMIT = 550, 250
PRICES = [46, 50, 58, 60, 54, 44, 36, 32, 40, 55, 57, 48]

with open(Path(__file__).parent / "data" / "blue_mesa_inflow.csv", newline="", encoding="utf-8") as file:
    TABLE = list(csv.DictReader(file))
MONTHS = [row["month"] for row in TABLE]
MEAN, STD = (np.array([float(row[column]) for row in TABLE]) for column in ("mean", "std"))
CORR = np.array([[float(row[month]) for month in MONTHS] for row in TABLE])


def build():
    m = pyo.ConcreteModel()
    m.release = pyo.Var(MONTHS, bounds=(15, 160))
    m.inflow = RandomParam(MONTHS, distribution=Normal(MEAN, std=STD, corr=CORR))

    @m.ChanceConstraint(probability=0.9)
    def above_limit(m):
        level, rows = START, {}
        for month in MONTHS:
            level = level + m.inflow[month] - m.release[month]
            rows[month] = level >= LIMIT
        return rows

    income = sum(price * m.release[month] for price, month in zip(PRICES, MONTHS, strict=True))
    m.income = pyo.Objective(expr=income, sense=pyo.maximize)
    return m


def draw(m, ax, title):
    inflows = np.random.default_rng(0).multivariate_normal(MEAN, CORR * np.outer(STD, STD), 200)
    levels = START + np.cumsum(inflows - [m.release[month].value for month in MONTHS], axis=1)
    fails = (levels < LIMIT).any(axis=1)
    ax.plot(MONTHS, levels[~fails].T, color="tab:blue", alpha=0.15, linewidth=1)
    ax.plot(MONTHS, levels[fails].T, color="tab:red", alpha=0.6, linewidth=1)
    ax.axhline(LIMIT, color="black", linestyle="--", label="limit")
    ax.set_title(f"{title}:\nthe limit is broken in {100 - 100 * pyo.value(m.above_limit):.0f} % of years")


def main():
    joint = build()
    alone = pyo.TransformationFactory("chance.individual").create_using(joint)
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for m, ax, title in zip((alone, joint), axes, ("Each month at 90 %", "All months together at 90 %"), strict=True):
        pyo.assert_optimal_termination(pyo.SolverFactory("zoutendijk_cc").solve(m))
        print(f"{title}: income {pyo.value(m.income):,.0f}", validate(m), sep="\n", end="\n\n")
        draw(m, ax, title)
    axes[0].set(ylabel="storage (1,000 acre-feet), 200 simulated years", ylim=(0, 1000))
    axes[0].legend(loc="upper left")
    figure.savefig("reservoir.png", dpi=100)
    print("Wrote reservoir.png")


if __name__ == "__main__":
    main()
