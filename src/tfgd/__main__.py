"""`python -m tfgd` is the `tfgd` command."""

import sys

from tfgd.cli import main

if __name__ == "__main__":
    sys.exit(main())
