"""Packages that a machine may lack. A test is skipped where it first uses one that is missing."""

import pytest


class OnFirstUse:
    def __init__(self, name, error=ModuleNotFoundError):
        self._name, self._error = name, error

    def __getattr__(self, attribute):
        if attribute.startswith("_"):  # pytest asks every name in a module for its marks
            raise AttributeError(attribute)
        return getattr(pytest.importorskip(self._name, exc_type=self._error), attribute)


cp = OnFirstUse("cvxpy")
# Flax imports private names of JAX, so it may fail to import beside a JAX that is newer than it.
nnx, linen = (OnFirstUse(name, ImportError) for name in ("flax.nnx", "flax.linen"))
