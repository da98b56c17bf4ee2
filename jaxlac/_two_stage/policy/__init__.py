"""Policies: their parameters, their gradients through projections, and their optimiser."""
