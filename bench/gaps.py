"""tfgd.complete with no options, beside simple baselines and published figures, on real gaps.

Run as `python -m bench.gaps [FOLDER]`.
"""

import argparse
import statistics
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import tfgd

from .gap_cases import GENERATED, Case, measured, traffic
from .harness import median_time, report

# The better of LATC and LRTC-TNN in xinychen/transdim. Not run here.
PUBLISHED = {
    ("entries", 0.3): 24.95,
    ("entries", 0.7): 28.25,
    ("entries", 0.9): 34.44,
    ("sensor-days", 0.3): 47.38,
    ("sensor-days", 0.7): 41.83,
    ("blackouts", 0.3): 28.64,
}


def solve(case):
    """The real error, the expected one over that, and the time."""
    seconds, result = median_time(partial(tfgd.complete, case.data), 1, warmups=0)
    error = case.error(result.tensor)
    return error, case.error(case.truth + result.expected_error) / error, seconds


def compare(name, make, seeds):
    cases = [make(np.random.default_rng(seed)) for seed in range(seeds)]
    errors, foreseen, seconds = zip(*map(solve, cases), strict=True)
    ratios = np.divide(errors, [case.error(case.baseline(case.data)) for case in cases])
    return {
        "case": name,
        "over baseline": statistics.geometric_mean(ratios),
        "worst": ratios.max(),
        "expected over real": f"{min(foreseen):.2f} to {max(foreseen):.2f}",
        "s": statistics.median(seconds),
    }


def hangzhou(folder):
    counts = traffic(folder, "hangzhou").transpose(0, 2, 1)
    sensors, times, days = counts.shape
    for (kind, share), published in PUBLISHED.items():
        draw = np.random.RandomState(1000).rand
        if kind == "blackouts":
            draws = draw(days, times // 6).repeat(6, axis=1).T
        else:
            draws = draw(sensors, times if kind == "entries" else 1, days)
        error, _, seconds = solve(Case(counts, draws < share, None))
        yield {
            "missing": f"{share:.0%} {kind}",
            "tfgd": error,
            "published": published,
            "s": seconds,
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="holds the traffic and sea data")
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tfgd.RecoveryWarning)
    cases = GENERATED | (measured(arguments.folder) if arguments.folder else {})
    rows = [compare(name, make, arguments.seeds) for name, make in cases.items()]
    overall = statistics.geometric_mean(row["over baseline"] for row in rows)
    report("gaps", [*rows, {"case": "all", "over baseline": overall}])
    if arguments.folder:
        report("hangzhou", list(hangzhou(arguments.folder)))


if __name__ == "__main__":
    main()
