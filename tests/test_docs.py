"""Every example in the README, the docs and the docstrings runs, and prints what it shows."""

import doctest
import importlib
import pkgutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import ROOT, run_page, slow

import jaxlac as jl

# test_recipes.py runs the recipes.
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text("utf-8") and page.name != "recipes.md"
]


def test_docstrings(x32):
    runner, names = doctest.DocTestRunner(), {"jl": jl, "jax": jax, "jnp": jnp, "optax": optax}
    inside = [found.name for found in pkgutil.walk_packages(jl.__path__, "jaxlac.")]
    modules = [importlib.import_module(name) for name in inside if "libjaxlac" not in name]
    with np.printoptions(precision=5):
        for module in (jl, *modules):
            for test in doctest.DocTestFinder().find(module, globs=names):
                runner.run(test)
    sources = Path(jl.__file__).parent.rglob("*.py")
    assert runner.tries == sum(path.read_text("utf-8").count(">>> ") for path in sources)
    assert runner.failures == 0


@pytest.mark.parametrize(
    "page", [page if page.parent == ROOT else slow(page) for page in PAGES], ids=lambda x: x.name
)
def test_pages(page, x32):
    run_page(page)
