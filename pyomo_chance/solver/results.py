"""An outcome as the results of Pyomo's two solver interfaces."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

from pyomo import opt as legacy
from pyomo.common.collections import ComponentMap
from pyomo.common.config import ConfigValue
from pyomo.common.enums import maximize, minimize
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.contrib.solver.common.util import NoSolutionError
from pyomo.core.base.label import NumericLabeler
from pyomo.core.expr.symbol_map import SymbolMap

from .monitor import Monitor
from .options import NAME
from .outcome import Outcome, Status

# The new interface's termination condition, and the old one's solver status.
_STATUSES = {
    Status.OPTIMAL: ("convergenceCriteriaSatisfied", "ok"),
    Status.LOCAL: ("convergenceCriteriaSatisfied", "ok"),
    Status.INFEASIBLE: ("provenInfeasible", "warning"),
    Status.NOT_FOUND: ("locallyInfeasible", "warning"),
    Status.UNBOUNDED: ("unbounded", "warning"),
    Status.DIVERGED: ("unknown", "warning"),
    Status.TIME: ("maxTimeLimit", "aborted"),
    Status.ITERATIONS: ("iterationLimit", "aborted"),
    Status.INTERRUPTED: ("interrupted", "aborted"),
    Status.INACCURATE: ("iterationLimit", "warning"),
    Status.STALLED: ("minStepLength", "warning"),
    Status.FAILED: ("error", "error"),
}


class Loader(SolutionLoader):
    def __init__(self, model: Any, outcome: Outcome) -> None:
        self._pyomo_model, self._outcome = model, outcome

    def get_number_of_solutions(self) -> int:
        return int(self._outcome.objective is not None)

    def _pick(self, known: Mapping[Any, float], wanted: Sequence[Any] | None) -> Any:
        if not self.get_number_of_solutions():
            raise NoSolutionError(self._outcome.message)
        return ComponentMap((key, known[key]) for key in (known if wanted is None else wanted))

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return self._pick(self._outcome.values, vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> Any:
        return dict(self._pick(self._outcome.duals, cons_to_load))

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return self._pick(self._outcome.reduced_costs, vars_to_load)


def _bound(outcome: Outcome, minimises: bool) -> float:
    return outcome.bound if outcome.bound is not None else -math.inf if minimises else math.inf


def new_results(model: Any, outcome: Outcome, monitor: Monitor, minimises: bool) -> Results:
    results = Results()
    results.solver_name, results.solver_config = NAME, monitor.config
    results.solution_loader = Loader(model, outcome)
    results.termination_condition = TerminationCondition[_STATUSES[outcome.status][0]]
    if outcome.objective is not None:
        results.solution_status = (
            SolutionStatus.optimal if outcome.status is Status.OPTIMAL else SolutionStatus.feasible
        )
    results.incumbent_objective, results.objective_bound = outcome.objective, _bound(outcome, minimises)
    results.timing_info.wall_time = monitor.seconds
    info = results.extra_info
    info.status, info.termination_message = outcome.status.value, outcome.message
    info.iterations, info.oracle_calls = len(monitor.history), monitor.oracle_calls
    info.add("history", ConfigValue(default=monitor.history))
    return results


def legacy_results(model: Any, outcome: Outcome, monitor: Monitor, minimises: bool) -> Any:
    results = legacy.SolverResults()
    solver, problem = results.solver, results.problem
    solver.name, solver.status = NAME, legacy.SolverStatus[_STATUSES[outcome.status][1]]
    solver.termination_condition = legacy.TerminationCondition[outcome.status.value]
    solver.termination_message, solver.wallclock_time = outcome.message, monitor.seconds
    solver.iterations, solver.oracle_calls, solver.history = (
        len(monitor.history),
        monitor.oracle_calls,
        monitor.history,
    )
    problem.name, problem.sense = model.name, minimize if minimises else maximize
    problem.number_of_variables = len(outcome.values)
    reached = outcome.objective if outcome.objective is not None else math.inf if minimises else -math.inf
    ends = _bound(outcome, minimises), reached
    problem.lower_bound, problem.upper_bound = ends if minimises else reversed(ends)
    results._smap_id = None
    if outcome.objective is not None:
        _add_solution(model, results, outcome)
    return results


def _add_solution(model: Any, results: Any, outcome: Outcome) -> None:
    """For `model.solutions.load_from(results)` and for the `pyomo` command."""
    solution, symbols = legacy.Solution(), SymbolMap(NumericLabeler("x"))
    solution.status = legacy.SolutionStatus["optimal" if outcome.status is Status.OPTIMAL else "feasible"]
    solution.gap = (
        None if outcome.bound is None or outcome.objective is None else abs(outcome.objective - outcome.bound)
    )
    for variable, value in outcome.values.items():
        solution.variable[symbols.getSymbol(variable)] = {"Value": value}
    for variable, value in outcome.reduced_costs.items():
        solution.variable[symbols.getSymbol(variable)]["Rc"] = value
    for constraint, value in outcome.duals.items():
        solution.constraint[symbols.getSymbol(constraint)] = {"Dual": value}
    results.solution.insert(solution)
    results._smap = symbols
