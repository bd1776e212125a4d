"""Run this package and its alternatives side by side, and print the tables of docs/performance.md."""

from __future__ import annotations

import argparse
import multiprocessing
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import kernels
import methods
from extensions import Blends, Portfolio, Scenarios
from instances import band, dense, grid, lots, plan, sites, transport

METHODS = {
    "pyomo_chance": methods.ours,
    "SciPy recipe": methods.recipe,
    "big-M MIP": methods.big_m,
    "classic": methods.classic,
    "Bonferroni": methods.bonferroni,
    "one per row": methods.individual,
    "direct build": methods.direct,
}
ALL = ["pyomo_chance", "SciPy recipe", "big-M MIP", "classic", "Bonferroni", "one per row"]
QUICK, ALONE = ["pyomo_chance", "Bonferroni", "one per row"], ["pyomo_chance"]
INSTANCES = {
    "sites_10": (partial(sites, 10, 0.9), ALL),
    "band_24": (partial(band, 24, 0.9), ALL),
    "sites_50": (partial(sites, 50, 0.9), ALL),
    "sites_50_rare": (partial(sites, 50, 0.999), ALL),
    "dense_50": (partial(dense, 50, 0.9), ALL),
    "plan_52": (partial(plan, 52, 0.9), QUICK),
    "band_96": (partial(band, 96, 0.9), QUICK),
    "transport_40x100": (partial(transport, 40, 100, 0.95), QUICK),
    "sites_168": (partial(sites, 168, 0.95), QUICK),
    "grid_200": (partial(grid, 200, 6, 0.95), QUICK),
    "dense_500": (partial(dense, 500, 0.95), QUICK),
    "transport_40x500": (partial(transport, 40, 500, 0.95), QUICK),
    "lots_24": (partial(lots, 24, 20, 1500, 0.95), QUICK),
    "lots_24_short": (partial(lots, 24, 20, 400, 0.95), QUICK),
    "portfolio_200": (partial(Portfolio, 200, 0.95), ALONE),
    "blends_500": (partial(Blends, 500, 0.95), ALONE),
    "scenarios_2000": (partial(Scenarios, 40, 100, 2000, 0.95), ["pyomo_chance", "direct build"]),
}
CURVES = {
    "pyomo_chance, dense": (dense, "pyomo_chance", (2, 5, 10, 20, 50, 100, 200, 500, 1000)),
    "pyomo_chance, sites": (sites, "pyomo_chance", (2, 5, 10, 20, 50, 100, 200, 500, 1000)),
    "SciPy recipe, dense": (dense, "SciPy recipe", (5, 10, 20, 50)),
}


def _measure(build, method, limit):
    instance, start = build(), time.perf_counter()
    answer = METHODS[method](instance, limit)
    return answer, time.perf_counter() - start, _peak_megabytes()


def _peak_megabytes():
    try:
        with open("/proc/self/status", encoding="ascii") as status:
            return next(int(line.split()[1]) // 1024 for line in status if line.startswith("VmHWM"))
    except OSError:
        return None


def measure(build, method, limit):
    """In a process of its own, so that the peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, build, method, limit).result()


def progress(items, label):
    start = time.perf_counter()
    for done, item in enumerate(items):
        print(f"[{done + 1}/{len(items)}, {time.perf_counter() - start:4.0f} s] {label(item)}", file=sys.stderr)
        yield item


def comparison(runs, limit) -> Iterator[list[str]]:
    """Costs are measured against this package's answer, which comes first for each instance."""
    yield ["Instance", "Method", "Status", "Time (s)", "Cost", "Risk / stated", "Oracle calls", "Memory (MB)"]
    for name, method in progress(runs, ": ".join):
        build, first = INSTANCES[name][0], method == "pyomo_chance"
        (answer, seconds, memory), instance = measure(build, method, limit), build()
        cost = risk = "-"
        if answer.x is not None:
            if first:
                least = instance.cost @ answer.x
            cost = f"{least:.6g}" if first else f"{(instance.cost @ answer.x - least) / abs(least):+.2%}"
            ratio, error = (value / (1 - instance.p) for value in instance.risk(answer.x))
            risk = f"{ratio:.3f}" + (f" ± {error:.3f}" if error else "")
        yield [name * first, method, answer.status, f"{seconds:.2f}", cost, risk, answer.calls or "-", memory or "-"]


def draw_growth(path) -> Iterator[list[str]]:
    from matplotlib.figure import Figure

    runs, times = [(label, rows) for label, curve in CURVES.items() for rows in curve[2]], {}
    yield ["Curve", "Rows", "Status", "Time (s)", "Memory (MB)"]
    for label, rows in progress(runs, lambda run: f"{run[0]}: {run[1]} rows"):
        family, method, _ = CURVES[label]
        answer, seconds, memory = measure(partial(family, rows, 0.9), method, 300)
        times.setdefault(label, {})[rows] = seconds
        yield [label, rows, answer.status, f"{seconds:.2f}", memory or "-"]
    ax = Figure(figsize=(6.5, 4), layout="constrained").subplots()
    for label, curve in times.items():
        ax.loglog(list(curve), list(curve.values()), "o-", label=label)
    ticks = sorted({rows for _, rows in runs})
    ax.set_xticks(ticks, map(str, ticks))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set(xlabel="rows in the joint constraint", ylabel="seconds", title="Time to solve, p = 0.9")
    ax.grid(alpha=0.3)
    ax.legend()
    ax.figure.savefig(path, dpi=100)


def print_table(rows) -> None:
    header, *body = ([str(cell) for cell in row] for row in rows)
    widths = [max(map(len, column)) for column in zip(header, *body, strict=True)]
    for row in (header, ["-" * width for width in widths], *body):
        print("| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) + " |")
    print(flush=True)


def main() -> None:
    parts = [*INSTANCES, "oracle", "growth"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--limit", type=float, default=60, help="seconds for each run in the comparison")
    parser.add_argument("--slow", action="store_true", help="run the slow alternatives on the large instances too")
    parser.add_argument("--plot", default="growth.png", help="where the plot of time against rows goes")
    given = parser.parse_args()
    chosen = given.parts or parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"no part is called {min(unknown)}. Choose from {', '.join(parts)}")
    runs = [
        (name, method)
        for name, (build, usual) in INSTANCES.items()
        if name in chosen
        for method in (ALL if given.slow and usual is QUICK and build.func is not lots else usual)
    ]
    if runs:
        print_table(comparison(runs, given.limit))
    if "oracle" in chosen:
        print("Timing the oracle", file=sys.stderr)
        print_table([("Measurement", "Result"), *kernels.measurements()])
    if "growth" in chosen:
        print_table(draw_growth(given.plot))


if __name__ == "__main__":
    main()
