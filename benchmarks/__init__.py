"""Speed measurements. Run each as `python -m benchmarks.NAME`; it exits with 1 if it misses its target."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the daemons run
