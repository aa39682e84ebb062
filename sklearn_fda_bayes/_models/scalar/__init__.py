"""Models of a number, a class or a survival time."""
