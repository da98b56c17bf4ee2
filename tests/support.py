"""Helpers that tests share. The independent references are in oracles.py."""

import contextlib
import io
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import central_difference

import jaxlac as jl

ROOT = Path(__file__).parent.parent
SHORT_RUN = pytest.mark.filterwarnings("ignore:the policy's cost was still falling")


def slow(*values, **options):
    """A case of `parametrize` that is left to `make test-all`."""
    return pytest.param(*values, marks=pytest.mark.slow, **options)


def split(problem):
    """z, the constraints and the weights of a problem from `random_problems`."""
    bounds = {k: v for k, v in problem.items() if k not in ("z", "weights")}
    return problem["z"], jl.Constraints(**bounds), problem["weights"]


def smooth_bounds(rng, n, two_sided=True, total=True):
    """A set with no ties, on which several bounds of each kind are active."""
    point = rng.uniform(0.3, 1.2, n)
    sums = np.cumsum(point)
    return jl.Constraints(
        lower=point - rng.uniform(0.05, 0.25, n),
        upper=point + rng.uniform(0.05, 0.6, n),
        prefix_lower=sums - rng.uniform(0.02, 0.3, n) if two_sided else None,
        prefix_upper=sums + rng.uniform(0.02, 0.3, n),
        total=np.float64(sums[-1]) if total else None,
    )


def check_gradients(function, inputs, rng, step=1e-6, tolerance=1e-6):
    """Each leaf's gradient of a random sum of the outputs, against central differences."""
    leaves, structure = jax.tree.flatten(inputs)
    leaves = [jnp.asarray(x, float) for x in leaves]
    mixes = [rng.normal(size=x.shape) for x in jax.tree.leaves(jax.eval_shape(function, inputs))]

    @jax.jit
    @jax.value_and_grad
    def loss(leaves):
        outputs = jax.tree.leaves(function(jax.tree.unflatten(structure, leaves)))
        return sum((x * mix).sum() for x, mix in zip(outputs, mixes, strict=True))

    value, gradients = loss(leaves)
    assert np.isfinite(value)
    assert any(np.abs(gradient).max() > 1e-3 for gradient in gradients)
    for i, gradient in enumerate(gradients):
        direction = rng.normal(size=gradient.shape)
        expected = central_difference(
            lambda x, i=i: loss([*leaves[:i], x, *leaves[i + 1 :]])[0], leaves[i], direction, step
        )
        np.testing.assert_allclose(
            (gradient * direction).sum(),
            expected,
            rtol=tolerance,
            atol=tolerance,
            err_msg=f"leaf {i}",
        )


def run_python(*arguments, **environment):
    """Run Python in a process of its own, and return what it printed."""
    path = os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")]))
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": path, "JAX_PLATFORMS": "cpu"} | environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def small_model(rng, n=5, money=1.0, goods=1.0, **options):
    """TP-3's recourse in the given units, with its parameters and 40 scenarios of yields."""
    under, over, rate = rng.uniform(20, 25, n), rng.uniform(5, 10, n), rng.uniform(0.1, 0.2, n)
    unit_cost, price = np.sort(rng.uniform(2, 6, n))[::-1], money / goods
    cost = jl.costs.Newsvendor(under * price, over * price, jl.demand.Exponential(rate / goods))
    return jl.TwoStage(unit_cost * price, cost, **options), rng.uniform(0.3, 1, (40, n))


def run_page(page):
    """A page's examples share their names, which are returned. `# prints: x` must print x."""
    names = {}
    for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), flags=re.DOTALL):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(code, str(page), "exec"), names)
        for expected in re.findall(r"# prints: (.*)", code):
            assert expected in printed.getvalue().splitlines(), (expected, printed.getvalue())
    return names
