"""The clock, the counters and the log of one solve."""

from __future__ import annotations

import math
import os
import threading
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

from ..probability.estimate import Resources
from .options import Config
from .outcome import Status, Stop

# Pyomo redirects the process's output around each HiGHS call, and reads expressions with a shared walker.
HIGHS_LOCK = threading.RLock()

_COLUMNS = f"{'iter':>5}  {'phase':<8}{'objective':>16}{'bound':>16}{'gap':>10}{'probability':>14}{'time':>9}"


class Monitor:
    def __init__(self, config: Config, streams: list[TextIO]) -> None:
        self.config, self._streams, self._start = config, streams, time.perf_counter()
        limit = math.inf if config.time_limit is None else config.time_limit
        self.resources = Resources(config.seed, config.threads or os.cpu_count() or 1, self._start + limit)
        self.history: list[dict[str, Any]] = []
        self.oracle_calls = self._written = 0

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._start

    @property
    def talks(self) -> bool:
        return bool(self._streams)

    def quiet(self, seconds: float) -> Monitor:
        """For side questions: at most these seconds more, with no log and no share in the counters."""
        other = Monitor(self.config({"method": "accelerated", "lp_directory": None, "warmstart": False}), [])
        other.resources = replace(self.resources, deadline=min(self.resources.deadline, time.perf_counter() + seconds))
        return other

    def say(self, line: str) -> None:
        for stream in self._streams:
            with HIGHS_LOCK:
                stream.write(line + "\n")
                stream.flush()

    def check_limits(self) -> None:
        self.resources.seconds_left()
        if len(self.history) >= self.config.max_iterations:
            raise Stop(Status.ITERATIONS, f"The limit of {self.config.max_iterations} iterations was reached.")

    def record(self, phase: str, objective: float | None, bound: float | None, probability: float | None) -> None:
        if not self.history:
            self.say(_COLUMNS)
        gap = None
        if objective is not None and bound is not None:
            gap = abs(objective - bound) / max(abs(objective), 1e-10)
        row = {"objective": objective, "bound": bound, "gap": gap, "probability": probability, "time": self.seconds}
        self.history.append({"iteration": len(self.history) + 1, "phase": phase} | row)
        layout = zip(row.values(), (16, 16, 10, 14, 9), (".8g", ".8g", ".1e", ".8f", ".2f"), strict=True)
        cells = "".join(("-" if x is None else format(x, style)).rjust(width) for x, width, style in layout)
        self.say(f"{len(self.history):>5}  {phase:<8}{cells}")

    def lp_file(self, name: str) -> Path | None:
        """Where to write the next LP, if anywhere."""
        if self.config.lp_directory is None:
            return None
        self._written += 1
        directory = Path(self.config.lp_directory)
        directory.mkdir(parents=True, exist_ok=True)
        return directory / f"{self._written:05d}_{name}.lp"
