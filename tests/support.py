import subprocess
import sys
import textwrap

import numpy as np

from bench.harness import relative_error


def assert_close(found, expected, tol=None):
    """To a relative tol, by default the rounding of what was found."""
    assert np.shape(found) == np.shape(expected)
    tol = tol or (2e-5 if np.asarray(found).dtype.char in "fF" else 1e-12)
    assert np.linalg.norm(np.ravel(found - expected)) <= tol * np.linalg.norm(np.ravel(expected))


def error(result, truth):
    return relative_error(result.tensor, truth)


def measure(A, X):
    return np.tensordot(A, X, 3)


def orthogonal_matrix(n):
    return np.linalg.qr(np.random.default_rng(n).standard_normal((n, n)))[0]


def run_python(code, **options):
    """What the code prints in a new interpreter."""
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
