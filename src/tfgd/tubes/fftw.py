"""FFTW's plans, from pyFFTW's compiled module."""

import importlib
import importlib.machinery
import importlib.util
import os
import re
import sys
import threading
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from .._checks import Array

_EXTENSION = "pyfftw.pyfftw"
# What _kernels/fftw.pxi takes pyfftw.pxd to declare, to run a plan without the GIL.
_METHODS = ["update_arrays", "_update_arrays", "execute", "get_fftw_exe"]
_CALL = (
    "ctypedef struct fftw_exe: fftw_generic_execute _fftw_execute void* _plan "
    "void* _input_pointer void* _output_pointer ctypedef"
)

# pyFFTW has a lock of its own for making and destroying plans. A fork waits for this one, so no
# child is born with that one held.
_planning = threading.RLock()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_planning.acquire,
        after_in_parent=_planning.release,
        after_in_child=_planning.release,
    )


@cache
def _extension() -> Any:
    """Without the package around it, which imports Dask."""
    package = None if "pyfftw" in sys.modules else importlib.util.find_spec("pyfftw")
    folders = package and package.submodule_search_locations
    spec = importlib.machinery.PathFinder.find_spec(_EXTENSION, folders) if folders else None
    if spec is None or spec.loader is None or sys.platform == "win32":  # it finds the DLLs there
        return importlib.import_module(_EXTENSION)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    sys.modules.pop(_EXTENSION, None)  # so that a later import binds it to its package
    return module


def declares_known_table(declarations: str) -> bool:
    text = re.sub("#.*", "", declarations)
    methods = re.findall(r"^ +cp?def [^(\n]*?(\w+)\(self", text.partition("class FFTW:")[2], re.M)
    words = " ".join(text.split())
    return (
        methods[: len(_METHODS)] == _METHODS
        and _CALL in words
        and "cdef fftw_exe get_fftw_exe(self)" in words
    )


@cache
def _has_known_table() -> bool:
    declarations = Path(_extension().__file__).with_name("pyfftw.pxd")
    return declarations.exists() and declares_known_table(declarations.read_text("utf-8"))


class Plan:
    """An unscaled transform from one array to another. It destroys its source."""

    def __init__(self, source: Array, target: Array, axes: Sequence[int], direction: str) -> None:
        directions = [direction] * len(axes) if "REDFT" in direction else direction
        with _planning:
            # FFTW_MEASURE would make the rounding differ from run to run.
            flags = "FFTW_ESTIMATE", "FFTW_DESTROY_INPUT"
            self.plan = _extension().FFTW(source, target, axes, directions, flags)
        self.has_known_table, self._lock = _has_known_table(), _planning

    def execute(self) -> None:
        self.plan.execute()

    def __del__(self) -> None:
        if hasattr(self, "_lock"):
            with self._lock:
                del self.plan
