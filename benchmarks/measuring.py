"""Whole processes, timed side by side."""

import os
import re
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

QCSTAGE = str(Path(sys.executable).with_name("qcstage"))

_LAUNCHER = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ), 0)
print(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, status)
"""


@dataclass(frozen=True)
class Cost:
    wall_s: float
    peak_mb: float
    """Of all the command's processes together."""
    cpu_s: float


def _together_mb(process):
    """A process and its descendants. Pss counts a page that several of them share only once."""
    try:
        own_kb = int(re.search(r"^Pss: +(\d+)", Path(f"/proc/{process}/smaps_rollup").read_text(), re.MULTILINE)[1])
        children = " ".join(each.read_text() for each in Path(f"/proc/{process}/task").glob("*/children")).split()
    except (OSError, TypeError):
        return 0.0
    return own_kb / 1024 + sum(map(_together_mb, children))


def peak_mb(command, variables):
    """In a run of its own, because the sampling takes time."""
    quiet, peak = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}, 0.0
    with subprocess.Popen(list(map(str, command)), env=variables, **quiet) as process:
        while process.poll() is None:
            peak = max(peak, _together_mb(process.pid))
            time.sleep(0.002)
    return peak


def side_by_side(title, commands, rounds=5, before=lambda: None, any_status=False, **environment):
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
            if status and not any_status:
                raise SystemExit(f"{name} failed:\n{done.stderr}")
            runs[name].append(numbers)
    costs = {}
    for name, command in commands.items():
        before()
        wall_s, cpu_s = map(statistics.median, zip(*runs[name], strict=True))
        costs[name] = Cost(wall_s, peak_mb(command, variables), cpu_s)
    first = next(iter(costs.values()))
    print(f"\n{title} ({time.strftime('%H:%M')}, median of {rounds})")
    for name, cost in costs.items():
        ratios = f"time x{cost.wall_s / first.wall_s:.2f}, memory x{cost.peak_mb / first.peak_mb:.2f}"
        print(f"  {name:<28}{cost.wall_s:7.2f} s {cost.cpu_s:7.2f} s CPU {cost.peak_mb:6.0f} MB   {ratios}", flush=True)
    return costs
