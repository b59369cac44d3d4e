"""Runs the main job on a GPU, judges it, and times it beside its peers: `python -m benchmarks.gpu`.

It must work from a bare checkout, so it may import only CuPy, NumPy, SciPy and scikit-learn.
"""
