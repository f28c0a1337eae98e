"""Taking input, and the types that results come back in."""
