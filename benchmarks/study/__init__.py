"""The paper's comparison of twelve methods on six signals. See `__main__`."""
