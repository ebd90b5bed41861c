"""Optimisation by autograd: matching an accelerogram to a design spectrum."""
