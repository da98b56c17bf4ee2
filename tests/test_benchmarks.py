"""CI runs few of the benchmarks, so it checks that the private names which they import exist."""

import ast
import pkgutil

from support import ROOT


def test_what_the_benchmarks_import_from_jaxlac_exists():
    names = [
        f"{node.module}.{alias.name}"
        for path in ROOT.glob("benchmarks/*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("jaxlac")
        for alias in node.names
    ]
    assert names
    for name in names:
        pkgutil.resolve_name(name)
