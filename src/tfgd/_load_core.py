"""Loads the compiled core, and with it OpenMP, before any other module does."""

import importlib
import os

# GNU OpenMP's idle threads spin for milliseconds. When another process takes a core, the
# spinning thread keeps its partner off the other one, and a solve gets several times slower.
_SHORT_SPIN = "20000"


def _load() -> None:
    is_ours_to_set = not {"GOMP_SPINCOUNT", "OMP_WAIT_POLICY"} & set(os.environ)
    if is_ours_to_set:
        os.environ["GOMP_SPINCOUNT"] = _SHORT_SPIN  # read once, as the library loads
    try:
        importlib.import_module("._core", __package__)
    finally:
        if is_ours_to_set:
            del os.environ["GOMP_SPINCOUNT"]


_load()
