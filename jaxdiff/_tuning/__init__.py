"""Choosing the settings of a smoother from data."""
