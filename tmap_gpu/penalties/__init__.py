"""Penalties: the non-smooth term of the objective."""
