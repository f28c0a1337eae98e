"""Written by `python -m benchmarks.accuracy.fit`, and explained in `docs/model.md`."""

RANK = {
    "cycles": 0.64,
    "depth": 2.35,
    "excess": -1.06,
    "left": 2.13,
    "prominence": 1.68,
    "rise": 3.07,
    "share": -2.39,
}
TESTS = {
    "broad": {"bias": -0.75, "dip": -1.83, "fall": 2.27, "floor": 4.83, "lines": -3.06},
    "deep": {
        "bias": -2.04,
        "depth": -0.84,
        "fall": -0.96,
        "few": -0.76,
        "hump": 1.82,
        "prominence": 1.86,
        "rise": 1.46,
    },
    "floorless": {
        "bias": 1.27,
        "coupling": 2.62,
        "dip": -1.27,
        "floor": -3.61,
        "hump": 1.84,
        "slope": 4.21,
    },
    "long": {"bias": 4.63, "depth": 0.21, "short": -4.74},
    "small": {"bias": -4.66, "excess": -2.35, "hump": 4.48, "share": -3.6},
}
WHITE = {
    "adapted": -0.17,
    "adapts": 1.38,
    "crowding": -0.01,
    "evidence": 0.04,
    "freedom": -0.23,
    "left_out": 0.39,
    "order": 0.73,
    "pitch": 0.38,
    "rings": -0.13,
    "tone": -2.25,
}
COLOURED = {
    "adapted": -0.32,
    "adapts": 1.46,
    "crowding": -0.09,
    "evidence": 0.25,
    "freedom": -0.89,
    "left_out": 0.82,
    "order": 0.86,
    "pitch": 0.0,
    "rings": -1.38,
    "tone": 0.0,
}
DENSITY = 1.4
HEADROOM = 1.5
