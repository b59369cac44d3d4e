"""What each of the solver's heuristics buys: `python -m benchmarks.rules`."""
