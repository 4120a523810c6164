"""Benchmarks and their committed results. Not installed; run them from the checkout with `python -m`."""

import os

# Every run is timed on one core. This must come before NumPy and torch are imported.
for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")
