"""Quadratic expansions, and what they give: modes, whitening and importance sampling."""
