"""Written by `python -m benchmarks.accuracy.fit`, and explained in `docs/model.md`."""

RANK = {
    "cycles": 0.69,
    "depth": 2.33,
    "excess": -0.64,
    "left": 2.07,
    "prominence": 2.13,
    "rise": 3.08,
    "share": -2.4,
}
TESTS = {
    "broad": {"bias": -1.3, "dip": -1.37, "fall": 2.63, "floor": 4.8, "lines": -3.56},
    "deep": {
        "bias": 0.63,
        "depth": -0.22,
        "fall": -2.4,
        "few": -0.86,
        "hump": 0.79,
        "prominence": 1.55,
        "rise": 2.84,
    },
    "floorless": {
        "bias": 1.46,
        "coupling": 2.9,
        "dip": -1.39,
        "floor": -3.99,
        "hump": 1.87,
        "slope": 4.58,
    },
    "long": {"bias": 4.45, "depth": 0.34, "short": -4.34},
    "small": {"bias": -5.05, "excess": -1.88, "hump": 4.76, "share": -3.42},
}
WHITE = {
    "adapted": -0.11,
    "adapts": 0.66,
    "crowding": -0.06,
    "evidence": 0.02,
    "freedom": -0.3,
    "left_out": 0.32,
    "order": 0.32,
    "pitch": -0.33,
    "rings": -0.16,
    "tone": -1.51,
}
COLOURED = {
    "adapted": -0.17,
    "adapts": 1.02,
    "crowding": -0.53,
    "evidence": 0.14,
    "freedom": -0.28,
    "left_out": 0.98,
    "order": 0.93,
    "pitch": 0.0,
    "rings": -0.97,
    "tone": 0.0,
}
DENSITY = 1.4
HEADROOM = 1.5
