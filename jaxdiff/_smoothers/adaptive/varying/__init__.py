"""`AdaptiveRTS`, with its rounds and its kernel."""
