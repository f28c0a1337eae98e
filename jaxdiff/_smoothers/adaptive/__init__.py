"""`differentiate`: a model of the sensor, and smoothers that adapt to the signal."""
