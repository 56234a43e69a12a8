"""The wheel's kernels beside a -march=native build. Run `make wheel` first."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import tfgd
from tfgd import _core
from tfgd.host.threads import ThreadScope
from tfgd.tubes.spectra import tubes_for
from tfgd.tubes.tubing import Tubing

from .harness import median_time, report

ROUNDS = 5


def kernel_seconds():
    rng = np.random.default_rng(0)
    X, F = rng.standard_normal((50, 50, 5)), rng.standard_normal((5, 50, 5))
    calls = {}
    for dtype, symmetric in (np.float64, False), (np.float32, True):
        A = tfgd.DenseOperator.gaussian(X.shape, 6000, symmetric=symmetric, dtype=dtype, rng=0)
        calls[f"gradient, {A.dtype}"] = partial(A.gradient, X, np.ones(A.m)), 15
    a, b = rng.standard_normal((145, 20, 200)), rng.standard_normal((20, 145, 200))
    calls["tprod"] = partial(tfgd.tprod, a, b), 15
    with ThreadScope():
        stepper = _core.FgdStep(tubes_for(Tubing((5,), "fft"), X.dtype).kernel, F, None, 1e-9, 0)
        calls["FGD step"] = partial(stepper.advance, X), 2000
        return {name: median_time(*call)[0] for name, call in calls.items()}


def timed_in(site):
    code = "import json, bench.portable as p; print(json.dumps(p.kernel_seconds()))"
    environment = {**os.environ, "PYTHONPATH": str(site)}
    return json.loads(subprocess.check_output([sys.executable, "-c", code], env=environment))


def main():
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
    with tempfile.TemporaryDirectory() as folder:
        wheel, native = Path(folder, "wheel"), Path(folder, "native")
        subprocess.check_call([*install, wheel, *Path("dist").glob("*.whl")])
        subprocess.check_call([*install, native, ".", "-Csetup-args=-Dc_args=-march=native"])
        rounds = [(timed_in(wheel), timed_in(native)) for _ in range(ROUNDS)]
    rows = []
    for name in rounds[0][0]:
        ours, theirs = (statistics.median(pair[side][name] for pair in rounds) for side in (0, 1))
        rows.append(
            {
                "kernel": name,
                "wheel ms": 1e3 * ours,
                "native ms": 1e3 * theirs,
                "ratio": ours / theirs,
            }
        )
    report("portable", rows)


if __name__ == "__main__":
    main()
