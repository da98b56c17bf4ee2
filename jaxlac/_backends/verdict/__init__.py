"""Judging what a search has found. The kernels' verdict.h has the same rule."""
