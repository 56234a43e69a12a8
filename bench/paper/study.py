"""What the experiments share: settings, seeds, the methods, and results kept on disk."""

import json
import warnings
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import tfgd
from tfgd.host.atomic import atomic_path

from ..harness import machine

N3, STEP = 5, 0.001
FORMAT_VERSION = 1
COLOURS = {"auto": "C3", "fgd": "C0", "tnn": "C2", "irtnn": "C1"}
LABELS = {"auto": '"auto"', "fgd": "FGD", "tnn": "TNN", "irtnn": "IR-t-TNN"}


@dataclass(frozen=True)
class Study:
    folder: Path
    seed: int = 0
    quick: bool = False
    full_grid: bool = False
    budget: float = 20.0

    def rng(self, *labels):
        """A stream that depends on the labels alone, not on what ran before."""
        return np.random.default_rng([self.seed, zlib.crc32(repr(labels).encode())])

    def cached(self, name, compute):
        path = self.folder / "cells" / f"seed{self.seed}-{name}.json"
        if not path.exists():
            record = {"format_version": FORMAT_VERSION, "machine": machine(), "value": compute()}
            self.write(path, json.dumps(record, default=lambda value: value.tolist()))
        return json.loads(path.read_text())["value"]

    def write(self, name, text):
        path = self.folder / name if isinstance(name, str) else name
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as temporary:
            temporary.write_text(text)

    def save(self, name, figure):
        with atomic_path(self.folder / f"{name}.png") as temporary:
            figure.savefig(temporary, dpi=110)


def step_for(n):
    """The paper's step, scaled up for the quick setting's smaller tensors."""
    return STEP * max(1, 30 / n)


def solve(method, A, y, rank, **options):
    """A method as the paper runs it: only FGD and "auto" know the rank or that X is T-PSD."""
    if method in ("auto", "fgd"):
        options = {"rank": rank, "psd": True, **options}
    if method == "fgd":
        options = {"step": step_for(A.shape[-2]), **options}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tfgd.RecoveryWarning)  # failures are the subject here
        return tfgd.recover(A, y, method=method, **options)
