"""tfgd on measured data, and beside BART where that is installed.

Run as `python -m bench.peers [FOLDER]`. BART is the `bart` on the PATH. Set OMP_NUM_THREADS to give
BART and tfgd the same cores.
"""

import argparse
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from .harness import median_time, report
from .measured import Brain, cases

BART_WEIGHTS = 0.001, 0.002, 0.004, 0.008, 0.016


def write_cfl(stem, by_coil):
    """BART's axes are x, y, z and coil, in column-major order."""
    array = np.moveaxis(by_coil, 0, -1)[:, :, None]
    stem.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    array.astype(np.complex64).ravel("F").tofile(stem.with_suffix(".cfl"))


def pics(folder, weight):
    """Its time includes starting the program, and its files. -S gives the data's own scale."""
    command = ["bart", "pics", "-l1", "-i60", "-S", f"-r{weight}", "k_space", "coils", "image"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return np.fromfile(folder / "image.cfl", np.complex64)


def bart_columns(brain, mask, repeats):
    """At the weight that the truth shows to be best."""

    def error(flat):
        """On a side of 4 k + 2 pixels, BART's centred transform has the other sign."""
        return min(brain.error(sign * flat.reshape(mask.shape, order="F")) for sign in (1, -1))

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_cfl(folder / "k_space", brain.k_space * mask)
        write_cfl(folder / "coils", brain.coils)
        weight = min(BART_WEIGHTS, key=lambda weight: error(pics(folder, weight)))
        seconds, image = median_time(partial(pics, folder, weight), repeats, warmups=0)
    return {"BART weight": weight, "BART error": error(image), "BART s": seconds}


def brain_rows(data, repeats):
    brain = Brain(data)
    for name, mask in brain.masks.items():
        row, case = {"mask": name}, brain.case(name)
        if shutil.which("bart"):
            row |= bart_columns(brain, mask, repeats)
        seconds, result = median_time(case.recovered, repeats, warmups=0)
        row |= {"tfgd error": case.error(result.tensor), "tfgd s": seconds}
        seconds, result = median_time(partial(case.recovered, plan=result.plan), repeats, warmups=0)
        yield row | {"planned error": case.error(result.tensor), "planned s": seconds}


def measured_rows(data, repeats):
    for name, case in cases(data):
        seconds, result = median_time(case.recovered, repeats, warmups=0)
        error = case.error(result.tensor)
        yield {"case": name, "error": error, "reads": result.n_passes, "seconds": seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="holds measured.npz")
    parser.add_argument("--only", choices=["measured", "brain"], help="one table")
    parser.add_argument("--repeats", type=int, default=3, help="timed runs of each reconstruction")
    arguments = parser.parse_args()
    data = np.load(arguments.folder / "measured.npz") if arguments.folder else None
    tables = {"measured": measured_rows(data, arguments.repeats)}
    if data is not None:
        tables["brain"] = brain_rows(data, arguments.repeats)
    elif arguments.only == "brain":
        parser.error("--only brain needs the folder that holds measured.npz")
    for name, rows in tables.items():
        if arguments.only in (None, name):
            report(f"peers_{name}", list(rows))


if __name__ == "__main__":
    main()
