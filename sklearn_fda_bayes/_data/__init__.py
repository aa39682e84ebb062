"""From the user's tables to curves, scalars and outcomes."""
