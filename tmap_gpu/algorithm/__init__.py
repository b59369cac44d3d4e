"""TMAP. Equation numbers are those of arXiv:2504.12260v3; docs/method.md maps them to modules."""
