"""The paper's method on two variables, and its iterates on the level curve. It draws feasible_directions.png."""

import numpy as np
import pyomo.environ as pyo
from matplotlib import pyplot

from pyomo_chance import ChanceConstraint, Normal, RandomParam

START = (8, 11.5)


def build():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(6, 12), initialize=dict(enumerate(START, 1)))
    m.demand = RandomParam([1, 2], distribution=Normal([5, 5], cov=[[4, 0.5], [0.5, 4]]))
    m.service = ChanceConstraint(expr=[m.x[i] >= m.demand[i] for i in m.x], probability=0.9)
    m.cost = pyo.Objective(expr=m.x[1] + 2 * m.x[2])
    return m


def iterates():
    """A solve that is cut short returns its last point, and the same call always takes the same path."""
    path, solver = [START], pyo.SolverFactory("zoutendijk_cc")
    for count in range(1, 100):
        m = build()
        results = solver.solve(m, warmstart=True, options={"method": "classic", "max_iterations": count})
        path.append((m.x[1].value, m.x[2].value))
        if pyo.check_optimal_termination(results):
            break
    return np.array(path)


def main():
    m, path, axis = build(), iterates(), np.linspace(7.3, 12, 25)

    def probability(first, second):
        m.x.set_values({1: first, 2: second})
        return pyo.value(m.service)

    figure, ax = pyplot.subplots(figsize=(5.5, 5), layout="constrained")
    heights = [[probability(first, second) for first in axis] for second in axis]
    ax.contourf(axis, axis, heights, [0.9, 1], colors="tab:blue", alpha=0.15)
    ax.clabel(ax.contour(axis, axis, heights, [0.9], colors="tab:blue"), fmt="P = %.1f", manual=[(11, 7.6)])
    ax.plot(axis, path[-1, 1] - (axis - path[-1, 0]) / 2, "--", color="grey", label="least cost")
    ax.plot(*path.T, "o-", color="tab:red", markersize=4, label="iterates")
    ax.set(xlabel="x[1]", ylabel="x[2]", xlim=(7.3, 12), ylim=(7.3, 12), title="Feasible directions")
    ax.legend()
    figure.savefig("feasible_directions.png", dpi=100)
    print(f"{len(path) - 1} iterations to x = ({path[-1, 0]:.3f}, {path[-1, 1]:.3f}). Wrote feasible_directions.png")


if __name__ == "__main__":
    main()
