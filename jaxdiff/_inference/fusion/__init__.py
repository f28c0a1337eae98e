"""One quantity from several sensors."""
