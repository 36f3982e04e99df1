"""Whole processes, timed side by side."""

import os
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

DATA = Path(os.environ.get("QCSTAGE_TEST_DATA", Path(__file__).parents[2] / "shared" / "data")).absolute()
QCSTAGE = str(Path(sys.executable).with_name("qcstage"))

# The kernel's peak includes that of the process which forked, so a small one stands between.
_LAUNCHER = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(time.perf_counter() - start, usage.ru_maxrss / 1024, usage.ru_utime + usage.ru_stime, status)
"""


@dataclass(frozen=True)
class Cost:
    wall_s: float
    peak_mb: float
    cpu_s: float


def side_by_side(title, commands, rounds=5, before=lambda: None, **environment):
    """Medians over rounds that take turns, so that a busy moment hits all alike. The first is the yardstick."""
    runs = {name: [] for name in commands}
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"} | environment
    for _ in range(rounds):
        for name, command in commands.items():
            before()
            done = subprocess.run(
                [sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)],
                capture_output=True,
                text=True,
                env=variables,
                check=True,
            )
            *numbers, status = map(float, done.stdout.splitlines()[-1].split())
            if status:
                raise SystemExit(f"{name} failed:\n{done.stderr}")
            runs[name].append(numbers)
    costs = {name: Cost(*map(statistics.median, zip(*each, strict=True))) for name, each in runs.items()}
    first = next(iter(costs.values()))
    print(f"\n{title} ({time.strftime('%H:%M')}, median of {rounds})")
    for name, cost in costs.items():
        ratios = f"time x{cost.wall_s / first.wall_s:.2f}, memory x{cost.peak_mb / first.peak_mb:.2f}"
        print(f"  {name:<28}{cost.wall_s:7.2f} s {cost.cpu_s:7.2f} s CPU {cost.peak_mb:6.0f} MB   {ratios}", flush=True)
    return costs
