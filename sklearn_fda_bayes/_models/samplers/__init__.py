"""Drawing from a regression on a standardised design, whatever its terms."""
