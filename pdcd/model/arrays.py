"""Kinds of array that all of pdcd names."""

import numpy as np
from numpy.typing import NDArray

Mask = NDArray[np.bool_]
Integers = NDArray[np.int64]
Complexes = NDArray[np.complex128]
Bytes = NDArray[np.uint8]
