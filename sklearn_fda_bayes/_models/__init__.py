"""The models, from a standardised design to draws in the user's units."""
