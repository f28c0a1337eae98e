"""The accuracy of `differentiate`, told nothing but the samples. See `__main__`."""
