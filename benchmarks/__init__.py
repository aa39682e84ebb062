"""Commands that measure the library. From the repository root: python -m benchmarks.NAME."""
