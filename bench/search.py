"""What the search costs: the default call beside its own plan, and beside another installation.

Run as `python -m bench.search [--against PYTHON]`, where PYTHON has another version of tfgd.
"""

import argparse
import json
import subprocess
import sys
import warnings
from functools import partial
from statistics import geometric_mean

import numpy as np
import skimage

import tfgd

from .gap_cases import GENERATED, Case
from .harness import median_time, relative_error, report

SEEDS = 3


def gaps(make, rng):
    case = make(rng)
    return partial(tfgd.complete, case.data), case.error


def scattered(picture, rng):
    return Case(picture, rng.random(picture.shape) > 0.3, None)


def compressed(picture, rng):
    camera = tfgd.RandomTransformOperator(picture.shape, picture.size // 4, rng=rng)
    solve = partial(tfgd.recover, camera, camera.forward(picture))
    return solve, partial(relative_error, truth=picture)


def problems():
    picture = skimage.data.astronaut()[::2, ::2] / 255
    cases = GENERATED | {"photograph": partial(scattered, picture)}
    found = {name: partial(gaps, make) for name, make in cases.items()}
    return found | {"compressed photograph": partial(compressed, picture)}


def measured(make, seed):
    """The default call's error and seconds, and those with its plan."""
    solve, error = make(np.random.default_rng(seed))
    seconds, result = median_time(solve, 1, warmups=0)
    planned_seconds, planned = median_time(partial(solve, plan=result.plan), 1, warmups=0)
    return error(result.tensor), seconds, error(planned.tensor), planned_seconds


def measured_by(python, name):
    command = [python, "-m", "bench.search", "--only", name]
    return np.array(json.loads(subprocess.check_output(command)))


def compare(name, other):
    own = measured_by(sys.executable, name)
    rivals = {"plan": own[:, 2:]} | ({"other": measured_by(other, name)[:, :2]} if other else {})
    row = {"case": name, "s": np.median(own[:, 1])}
    for label, figures in rivals.items():
        errors, times = (own[:, :2] / figures).T
        row[f"time over {label}'s"] = np.median(times)
        row[f"error over {label}'s"] = geometric_mean(errors)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="PYTHON")
    parser.add_argument("--only", help="prints one case's figures as JSON")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tfgd.RecoveryWarning)
    if arguments.only:
        make = problems()[arguments.only]
        measured(make, 0)  # imports and FFTW's plans are not timed
        print(json.dumps([measured(make, seed) for seed in range(SEEDS)]))
        return
    rows = [compare(name, arguments.against) for name in problems()]
    means = {key: geometric_mean(row[key] for row in rows) for key in rows[0] if "over" in key}
    report("search", [*rows, {"case": "all", **means}])


if __name__ == "__main__":
    main()
