"""Pytrees, arrays, rounding, placement and closures: nothing here knows of the problem."""
