"""Written by `python -m benchmarks.accuracy.fit`, and explained in `docs/model.md`."""

RANK = {
    "cycles": 0.56,
    "depth": 2.81,
    "excess": -0.97,
    "left": 2.04,
    "prominence": 2.24,
    "rise": 3.13,
    "share": -2.57,
}
TESTS = {
    "broad": {"bias": -1.44, "dip": -0.86, "fall": 3.12, "floor": 5.27, "lines": -4.02},
    "deep": {
        "bias": 0.4,
        "depth": 0.67,
        "fall": -1.7,
        "few": -0.49,
        "hump": 0.34,
        "prominence": 1.11,
        "rise": 2.94,
    },
    "floorless": {
        "bias": 1.42,
        "coupling": 1.57,
        "dip": -1.96,
        "floor": -3.95,
        "hump": 1.81,
        "slope": 5.55,
    },
    "small": {"bias": -5.02, "excess": -1.8, "hump": 4.81, "share": -3.29},
}
WHITE = {
    "adapted": -0.16,
    "evidence": 0.02,
    "freedom": -0.35,
    "left_out": 0.44,
    "order": -0.24,
    "tone": -0.51,
}
COLOURED = {
    "adapted": -0.05,
    "evidence": 0.08,
    "freedom": -0.08,
    "left_out": 0.5,
    "order": -0.24,
    "tone": 0.0,
}
DENSITY = 1.4
HEADROOM = 1.3
DOUBT = 0.25
