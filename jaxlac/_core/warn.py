"""Warnings that point at the user's own line."""

import inspect
import warnings


def warn(message: str) -> None:
    """A `RuntimeWarning`, at the nearest caller that is neither this package nor JAX."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("jaxlac", "jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
