"""Derivatives of noisy samples when there is no model."""
