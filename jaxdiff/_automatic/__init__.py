"""Derivatives with nothing left for the user to choose."""
