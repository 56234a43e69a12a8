"""Each example runs, does what it shows, and writes its picture."""

import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

EXAMPLES = Path(__file__).parent.parent / "examples"
SUCCESS = {
    "background": lambda found: found["error"] < found["baseline"] / 3,
    "clouds": lambda found: found["error"] < found["baseline"] / 2,
    "compression": lambda found: all(np.less(found["errors"], found["baseline"])),
    "compressive_video": lambda found: found["psnr"] > found["baseline"] + 4,
    "condition_number": lambda found: (
        found["reads"]["FGD"][-1] > 5 * found["reads"]["FGD"][0]
        and max(found["reads"]["ScaledGD"]) < 2 * min(found["reads"]["ScaledGD"])
    ),
    "deblurring": lambda found: found["psnr"] > found["baseline"] + 3,
    "denoising": lambda found: found["psnr"] > found["baseline"] + 0.5,
    "denoising_cube": lambda found: found["psnr"] > found["baseline"] + 1,
    "denoising_stack": lambda found: found["psnr"] > found["baseline"] + 1,
    "hyperspectral": lambda found: found["error"] < 0.85 * found["baseline"],
    "inpainting": lambda found: found["psnr"] > found["baseline"] + 1.5,
    "microscopy": lambda found: found["error"] < 0.95 * found["baseline"],
    "multi_coil_mri": lambda found: found["error"] < found["baseline"] / 2,
    "own_prior": lambda found: found["result"].prior == "CP" and found["error"] < 1e-6,
    "phase_transition": lambda found: found["shares"][3] == 1 > found["baseline"][3],
    "quantum_state": lambda found: found["result"].rank == 2 and found["error"] < 0.1,
    "regression": lambda found: found["error"] < 0.7 * found["baseline"],
    "sparse_view_ct": lambda found: found["error"] < found["baseline"] / 2,
    "table": lambda found: found["error"] < 1.02 * found["baseline"],
}


@pytest.mark.parametrize("script", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_example(script, tmp_path, monkeypatch):
    plt.switch_backend("agg")
    monkeypatch.setattr(sys, "argv", [str(script), str(tmp_path / "new")])
    found = runpy.run_path(str(script))
    plt.close("all")
    assert SUCCESS[script.stem](found)
    assert plt.imread(tmp_path / "new" / f"{script.stem}.png").std() > 0
