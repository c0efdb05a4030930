"""`python -m calibration`."""

import os

from calibration.command import main

if __name__ == "__main__":
    # The workers inherit these, and would otherwise compete for cores and for a GPU's memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    main()
