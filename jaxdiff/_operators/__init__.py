"""Derivatives of clean samples on a grid."""
