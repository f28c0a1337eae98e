"""Written by `python -m benchmarks.accuracy.fit`, and explained in `docs/model.md`."""

RANK = {
    "cycles": 0.5,
    "depth": 3.09,
    "excess": -1.55,
    "left": 2.19,
    "prominence": 1.92,
    "rise": 2.81,
    "share": -2.37,
}
TESTS = {
    "broad": {"bias": -1.28, "dip": -0.91, "fall": 2.93, "floor": 4.81, "lines": -3.28},
    "deep": {
        "bias": -2.54,
        "depth": 0.1,
        "fall": 0.0,
        "few": -1.28,
        "hump": 1.49,
        "prominence": 1.4,
        "rise": 1.29,
    },
    "floorless": {
        "bias": 0.94,
        "coupling": 2.34,
        "dip": -1.64,
        "floor": -3.76,
        "hump": 1.86,
        "slope": 4.93,
    },
    "small": {"bias": -4.24, "excess": -2.64, "hump": 4.47, "share": -3.81},
}
WHITE = {
    "adapted": -0.16,
    "adapts": 1.14,
    "crowding": -0.0,
    "evidence": 0.03,
    "freedom": -0.24,
    "left_out": 0.36,
    "order": 0.55,
    "pitch": 0.32,
    "rings": -0.25,
    "tone": -2.71,
}
COLOURED = {
    "adapted": -0.04,
    "adapts": -0.19,
    "crowding": -0.17,
    "evidence": 0.08,
    "freedom": -0.09,
    "left_out": 0.4,
    "order": 0.53,
    "pitch": 0.0,
    "rings": -0.32,
    "tone": 0.0,
}
DENSITY = 1.4
HEADROOM = 3.0
DOUBT = 0.15
