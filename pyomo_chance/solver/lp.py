"""A Pyomo LP that is edited in place and solved warm. The only module that talks to HiGHS."""

from __future__ import annotations

import math
import signal
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.contrib.solver.solvers.highs import Highs
from pyomo.core.expr.numeric_expr import LinearExpression, MonomialTermExpression

from ..probability.estimate import Array, OutOfTime
from .monitor import HIGHS_LOCK, Monitor
from .outcome import Status, Stop
from .problem import Problem

# HiGHS drops coefficients outside these, and with a large one the whole batch of rows.
SMALLEST, LARGEST = 2e-9, 1e14
_TOLERANCES = (1e-9, 1e-7)  # the second is for another try, from scratch


@dataclass(frozen=True)
class Row:
    columns: Array
    coefficients: Array
    lower: float = -math.inf
    upper: float = math.inf


@dataclass(frozen=True)
class Solution:
    """The objective is +inf if the LP is infeasible, and -inf if it is unbounded."""

    objective: float
    bound: float
    values: Array | None = None  # of the problem's columns
    stop: type[BaseException] | None = None  # what cut a MIP short


class _Highs(Highs):
    """Every change is announced and no column ever leaves, so Pyomo's scans for either are skipped."""

    interrupted = False

    @contextmanager
    def cancelled_by_ctrl_c(self) -> Iterator[None]:
        """A KeyboardInterrupt that is raised inside one of HiGHS's callbacks can get lost there."""

        def cancel(*_: Any) -> None:
            self.interrupted = True
            self._solver_model.cancelSolve()

        usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if ours := usual and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, cancel)
        try:
            yield
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    def update(self, timer: Any = None) -> None:
        pass

    def remove_variables(self, variables: list[Any]) -> None:
        pass

    def add_variables(self, variables: list[Any]) -> None:
        if variables:
            super().add_variables(variables)


class LinearProgram:
    """It starts with the problem's columns and rows, and no cost."""

    def __init__(self, problem: Problem, name: str, monitor: Monitor, integer: bool = False) -> None:
        self._name, self._monitor, self._width = name, monitor, problem.size
        self._model = model = pyo.ConcreteModel(name)
        model.x, model.row = pyo.Var(pyo.Any, dense=False), pyo.Constraint(pyo.Any)
        model.zero = pyo.Var(bounds=(0, 0))  # HiGHS takes no empty row or model
        model.cost = pyo.Objective(expr=model.zero)
        self._columns: list[Any] = []
        self._next_row = 0
        self._integer = integer and bool(problem.integer.any())
        self._attach()
        self.add_columns(problem.lower, problem.upper, problem.integer if integer else None)
        matrix, ends = problem.rows, problem.rows.indptr
        self.problem_rows = self.add_rows(
            Row(matrix.indices[start:stop], matrix.data[start:stop], lower, upper)
            for start, stop, lower, upper in zip(ends, ends[1:], problem.row_lower, problem.row_upper, strict=False)
        )

    def _attach(self) -> None:
        self._highs, self._spent = _Highs(load_solutions=False, raise_exception_on_nonoptimal_result=False), 0.0
        with HIGHS_LOCK:
            # Options reach HiGHS only with a solve, and until then it would print at each edit.
            self._highs.solve(self._model, solver_options={"output_flag": False})

    def add_columns(self, lower: Array, upper: Array, integer: Array | None = None) -> Array:
        first = len(self._columns)
        new = [self._model.x[k] for k in range(first, first + len(lower))]
        self._columns += new
        _set_bounds(new, lower, upper)
        for k in np.flatnonzero(integer) if integer is not None else ():
            new[k].domain = pyo.Integers
        self._highs.add_variables(new)
        return first + np.arange(len(new))

    def set_bounds(self, columns: Array, lower: Array, upper: Array) -> None:
        if len(columns):
            variables = [self._columns[k] for k in columns]
            _set_bounds(variables, lower, upper)
            self._highs.update_variables(variables)

    def _sum(self, columns: Array, coefficients: Array) -> Any:
        variables = self._columns
        terms = [
            MonomialTermExpression((c, variables[k]))
            for k, c in zip(columns.tolist(), coefficients.tolist(), strict=True)
        ]
        return LinearExpression(terms) if terms else self._model.zero

    def add_rows(self, rows: Iterable[Row]) -> list[Any]:
        added = []
        for row in rows:
            sizes = np.abs(row.coefficients)
            if not (sizes.max(initial=0) <= LARGEST and row.lower <= LARGEST and row.upper >= -LARGEST):
                raise Stop(Status.FAILED, f"The {self._name} LP got numbers too large for HiGHS. Rescale the model.")
            lower, upper = (float(end) if math.isfinite(end) else None for end in (row.lower, row.upper))
            body = self._sum(row.columns[sizes > SMALLEST / 2], row.coefficients[sizes > SMALLEST / 2])
            self._model.row[self._next_row] = (
                (lower, body, upper) if (lower, upper) != (None, None) else self._model.zero >= -1
            )
            added.append(self._model.row[self._next_row])
            self._next_row += 1
        if added:
            with HIGHS_LOCK:
                self._highs.add_constraints(added)
        return added

    def remove_rows(self, rows: Sequence[Any]) -> None:
        if rows:
            self._highs.remove_constraints(rows)
            for row in rows:
                del self._model.row[row.index()]

    def set_cost(self, columns: Array, coefficients: Array) -> None:
        self._set_objective(self._sum(columns, coefficients))

    def _set_objective(self, expr: Any) -> None:
        self._model.cost.expr = expr
        with HIGHS_LOCK:
            self._highs.set_objective(self._model.cost)

    def _run(self, tolerance: float, gap: float | None) -> Any:
        options = {
            "primal_feasibility_tolerance": tolerance,
            "dual_feasibility_tolerance": tolerance,
            "mip_abs_gap": gap or 0.0,
            "mip_rel_gap": self._monitor.config.rel_gap / 2 if gap is None else 0.0,
            # HiGHS holds an LP's limit against the time of all runs so far.
            "time_limit": self._monitor.resources.seconds_left() + (0.0 if self._integer else self._spent),
        }
        with HIGHS_LOCK, self._highs.cancelled_by_ctrl_c():
            self._results = self._highs.solve(
                self._model, load_solutions=False, raise_exception_on_nonoptimal_result=False, solver_options=options
            )
        self._spent = self._results.timing_info.highs_time
        return self._results.termination_condition

    def solve(self, gap: float | None = None, feasible: bool = False) -> Solution:
        """`gap` is a MIP's absolute gap; without it, a relative one holds. `feasible`: the LP is known to be."""
        if path := self._monitor.lp_file(self._name):
            self._model.write(str(path), io_options={"symbolic_solver_labels": True})
        for tolerance in _TOLERANCES:
            ended, results = self._run(tolerance, gap), self._results
            timed_out = ended is TerminationCondition.maxTimeLimit
            stop = KeyboardInterrupt if self._highs.interrupted else OutOfTime if timed_out else None
            if stop and not self._integer:
                raise stop
            if stop or ended is TerminationCondition.convergenceCriteriaSatisfied:
                bound = -math.inf if results.objective_bound is None else results.objective_bound
                if results.incumbent_objective is None:
                    return Solution(math.inf, bound, None, stop)
                return Solution(results.incumbent_objective, bound, self.values(np.arange(self._width)), stop)
            if ended is TerminationCondition.infeasibleOrUnbounded:
                ended = self._infeasible_or_unbounded(tolerance)
            if ended is TerminationCondition.provenInfeasible and not feasible:
                return Solution(math.inf, math.inf)
            if ended is TerminationCondition.unbounded:
                return Solution(-math.inf, -math.inf)
            self._restart()
        raise Stop(Status.FAILED, f"HiGHS could not solve the {self._name} LP ({ended.name}). Rescale the model.")

    def _infeasible_or_unbounded(self, tolerance: float) -> Any:
        cost = self._model.cost.expr
        self._set_objective(self._model.zero)
        ended = self._run(tolerance, 0.0)
        self._set_objective(cost)
        return TerminationCondition.unbounded if ended is TerminationCondition.convergenceCriteriaSatisfied else ended

    def _restart(self) -> None:
        rows = list(self._model.row.values())
        cost = self._model.cost.expr
        self._model.row.deactivate()
        self._model.cost.expr = self._model.zero
        self._attach()
        self._model.row.activate()
        self._highs.add_variables(self._columns)
        with HIGHS_LOCK:
            self._highs.add_constraints(rows)
        self._set_objective(cost)

    def values(self, columns: Array) -> Array:
        found = self._results.solution_loader.get_vars([self._columns[k] for k in columns])
        return np.array(list(found.values()), dtype=float)

    def duals(self, rows: Sequence[Any]) -> Array:
        """The objective's derivative by each row's limit, until the LP is next changed."""
        found = self._results.solution_loader.get_duals(rows)
        return np.array([found[row] for row in rows], dtype=float)

    def reduced_costs(self) -> Array:
        found = self._results.solution_loader.get_reduced_costs(self._columns[: self._width])
        return np.array(list(found.values()), dtype=float)


def _set_bounds(variables: list[Any], lower: Array, upper: Array) -> None:
    for variable, low, high in zip(variables, lower.tolist(), upper.tolist(), strict=True):
        variable.lower, variable.upper = low if low > -math.inf else None, high if high < math.inf else None
