"""The class behind `for_pysindy`. Importing this imports PySINDy."""

from typing import Any

import numpy as np
from pysindy.differentiation import BaseDifferentiation

from .._smoothers.adaptive.differentiate import differentiate


class Smoother(BaseDifferentiation):
    def __init__(
        self, method: Any = differentiate, d: int = 1, axis: int | None = None
    ):
        self.method, self.d, self.axis = method, d, axis

    def _differentiate(self, x: Any, t: Any = 1) -> np.ndarray:
        axis = getattr(x, "ax_time", None) if self.axis is None else self.axis
        t = np.asarray(t) if isinstance(t, np.ndarray) else t
        est = self.method(
            x if np.ma.isMaskedArray(x) else np.asarray(x),
            t,
            deriv=self.d,
            axis=axis or 0,
        )
        self.smoothed_x_ = np.asarray(est.value, float)
        return np.asarray(est.derivative, float)
