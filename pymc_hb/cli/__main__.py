"""`python -m pymc_hb.cli`."""

import sys

from pymc_hb.cli import main

if __name__ == "__main__":
    sys.exit(main())
