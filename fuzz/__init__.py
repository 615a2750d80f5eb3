"""Coverage-guided fuzzing of the parsers, in process: `python -m fuzz [TARGET]... [--seconds N]`.

A target is a module with `seeds()`, which makes its first inputs, and `check(data)`, which raises
if the parser breaks a promise. Only `fuzz.engine` needs atheris.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the daemons run

TARGETS = {
    "frames": "fuzz.frames",
    "nmea": "fuzz.nmea",
    "sampled-values": "fuzz.sampled_values",
    "serial": "fuzz.serial_samples",
}
