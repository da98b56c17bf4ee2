"""Packages that a machine may lack. A test is skipped where it first uses one that is missing."""

import pytest


class OnFirstUse:
    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith("_"):  # pytest asks every name in a module for its marks
            raise AttributeError(attribute)
        return getattr(pytest.importorskip(self._name), attribute)


cp = OnFirstUse("cvxpy")
