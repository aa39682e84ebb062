"""From draws to diagnostics, summaries, bands and predictions, in NumPy alone."""
