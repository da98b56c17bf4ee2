"""Every example in the README, the docs and the docstrings runs, and prints what it shows."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxlac as jl

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text("utf-8")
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, x32, capsys):
    """A page's examples share their names. A line that ends `# prints: x` must print x."""
    names = {}
    for code in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), flags=re.DOTALL):
        exec(compile(code, str(page), "exec"), names)
        printed = capsys.readouterr().out.splitlines()
        for expected in re.findall(r"# prints: (.*)", code):
            assert expected in printed
