"""Reproduce the paper's experiments. An interrupted run goes on where it stopped."""

import argparse
from pathlib import Path

import matplotlib

from . import convergence, phase, race, scaling, tables
from .study import Study

EXPERIMENTS = {
    "convergence": convergence.run,
    "race": race.run,
    "scaling": scaling.run,
    "phase": phase.run,
    "tables": tables.run,
}


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m bench.paper", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="EXPERIMENT", help=", ".join(EXPERIMENTS))
    parser.add_argument("--quick", action="store_true", help="small sizes, in under a minute")
    parser.add_argument("--full-grid", action="store_true", help="every cell of the phase diagram")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--budget", type=float, default=Study.budget, metavar="SECONDS",
        help="for a slow method's trials on one row of the tables (default: %(default)s)",
    )  # fmt: skip
    parser.add_argument("--out", type=Path, default=Path("out/paper"), metavar="FOLDER")
    options = parser.parse_args(arguments)
    if unknown := set(options.names) - set(EXPERIMENTS):
        parser.error(f"no experiment {unknown.pop()!r}; expected one of {', '.join(EXPERIMENTS)}")
    matplotlib.use("Agg")
    folder = options.out / "quick" if options.quick else options.out
    study = Study(folder, options.seed, options.quick, options.full_grid, options.budget)
    for name in options.names or EXPERIMENTS:
        print(f"{name} ...", flush=True)
        EXPERIMENTS[name](study)
    print(f"figures and tables are in {folder}")


if __name__ == "__main__":
    main()
