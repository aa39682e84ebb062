"""Commands that measure the library. Run them from the repository root: python -m benchmarks.NAME."""
