"""Timing, tables and JSON records that the benchmarks share."""

import argparse
import json
import os
import platform
import statistics
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np
import psutil

import tfgd
from tfgd import _core
from tfgd.host.atomic import atomic_path
from tfgd.host.threads import default_threads

RESULTS = Path("out/bench")
# An idle BLAS or OpenMP pool spins for a while, and would slow whichever side runs next.
POOLS_ASLEEP_SECONDS = 0.25


def median_time(function, repeats=5, warmups=1):
    """(median seconds, the last call's value)."""
    time.sleep(POOLS_ASLEEP_SECONDS)
    for _ in range(warmups):
        function()
    seconds = []
    for _ in range(repeats):
        value = None  # frees the previous one outside the timing
        start = time.perf_counter()
        value = function()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), value


def relative_error(estimate, truth):
    return float(np.linalg.norm(np.ravel(estimate - truth)) / np.linalg.norm(np.ravel(truth)))


def machine():
    processor = platform.processor()
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        names = [line for line in cpuinfo.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].split(":")[1].strip() if names else processor
    return {
        "processor": processor,
        "cores": os.cpu_count(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9, 1),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "tfgd": tfgd.__version__,
        "instruction_set": _core.instruction_set(),
        "threads": default_threads(),
        **{name: version(name) for name in ("numpy", "scipy", "pyfftw")},
    }


def _cell(value):
    if isinstance(value, float | np.floating):
        return f"{value:.4g}" if abs(value) >= 10 else f"{value:.3g}"
    return "" if value is None else str(value)


def markdown_table(rows):
    columns = list(dict.fromkeys(name for row in rows for name in row))
    cells = [columns] + [[_cell(row.get(name)) for name in columns] for row in rows]
    widths = [max(len(line[i]) for line in cells) for i in range(len(columns))]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in cells)


def report(name, rows):
    """Print a list of dicts as a table, and save it with the machine's details."""
    print(f"\n{name}\n\n{markdown_table(rows)}", flush=True)
    RESULTS.mkdir(parents=True, exist_ok=True)
    record = {"format_version": 1, "machine": machine(), "rows": rows}
    with atomic_path(RESULTS / f"{name}.json") as path:
        path.write_text(json.dumps(record, indent=1, default=lambda value: value.item()))


def run_parts(description, parts):
    """Report the parts named on the command line, or all. Each part yields table rows."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    names = parser.parse_args().parts or list(parts)
    if unknown := set(names) - set(parts):
        parser.error(f"no part {unknown.pop()!r}; expected one of {', '.join(parts)}")
    for name in names:
        report(name, list(parts[name]()))
