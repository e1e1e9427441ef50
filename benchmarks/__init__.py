"""Benchmarks. Each module with a `run(quick)` yields rows, side by side with a baseline."""
