"""Smoothing samples at scattered points."""
