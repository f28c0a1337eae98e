"""Files, other libraries, and more data than one call should hold."""
