"""Many turns about one body, roughly: a direct method in orbital elements."""
