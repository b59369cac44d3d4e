"""Penalties. A new one implements `base.Penalty`; the solver sees it through `term.PenaltyTerm`."""
