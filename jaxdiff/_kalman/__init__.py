"""Estimators for noisy samples of a system whose model is known."""
