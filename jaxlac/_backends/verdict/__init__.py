"""Judging what a search has found. The kernel's verdict.h is the same rule."""
