"""Turning many problems into batches: which go together, from where they start, and what is kept."""
