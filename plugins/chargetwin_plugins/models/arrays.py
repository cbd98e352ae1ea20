"""The array type of the plugins' maths."""

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
