"""The class behind `for_pysindy`. Importing this imports PySINDy."""

from typing import Any

import numpy as np
from pysindy.differentiation import BaseDifferentiation

from .._smoothers.adaptive.differentiate import differentiate


class Smoother(BaseDifferentiation):
    def __init__(self, method: Any = differentiate, d: int = 1, axis: int = 0):
        self.method, self.d, self.axis = method, d, axis

    def _differentiate(self, x: Any, t: Any = 1) -> np.ndarray:
        est = self.method(np.asarray(x), np.asarray(t), deriv=self.d, axis=self.axis)
        self.smoothed_x_ = np.asarray(est.value, float)
        return np.asarray(est.derivative, float)
