"""The weak form, and fitting equations by it."""
