"""One projection, asked of each solver."""

import jax.numpy as jnp
import pytest
from support import slow

import jaxlac as jl


def by_project(z, constraints, **options):
    return jl.project(z, constraints, **options)


def by_solve(z, constraints, **options):
    return jl.solve(jl.costs.Quadratic(z), constraints, **options).y


def by_callable(z, constraints, **options):
    return jl.solve(lambda y: (y - z) ** 2, constraints, **options).y


def by_minimize(z, constraints, **options):
    return jl.minimize(lambda y, z: jnp.sum((y - z) ** 2), z, constraints, args=(z,), **options).y


EACH_SOLVER = pytest.mark.parametrize(
    "solver", [by_project, by_solve, by_callable, slow(by_minimize)]
)
