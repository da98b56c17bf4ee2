"""The API reference, as Markdown, from the package's signatures and docstrings."""

import dataclasses
import importlib
import inspect
import re
from collections.abc import Iterator
from typing import Any

import griffe

MODULES = ("jaxlac", "jaxlac.costs", "jaxlac.demand", "jaxlac.plot")


def page() -> str:
    package, parts = griffe.load("jaxlac", docstring_parser="google"), ["# API reference"]
    for path in MODULES:
        module = importlib.import_module(path)
        source = package if path == "jaxlac" else package[path.partition(".")[2]]
        parts += [f"## {path}", *_prose(source)]
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                parts += _entry("###", name, value, source[name])
    return "\n\n".join(parts) + "\n"


def _entry(heading: str, name: str, value: Any, source: Any) -> Iterator[str]:
    yield f"{heading} {name}"
    members = {k: m for k, m in source.members.items() if source.is_class and not k.startswith("_")}
    notes = {
        k: m.docstring.value if m.docstring else "" for k, m in members.items() if m.is_attribute
    }
    # A class that describes its fields is a result, which users do not construct.
    is_result = any(notes.values())
    if inspect.isfunction(value) or (dataclasses.is_dataclass(value) and not is_result):
        yield f"```python\n{name}{_signature(value)}\n```"
    yield from _prose(source)
    if is_result:
        yield _table("field", notes)
    for method, member in members.items():
        if member.is_function:
            yield from _entry(heading + "#", f"{name}.{method}", getattr(value, method), member)


def _signature(value: Any) -> str:
    """Without annotations, most of which say only that anything like an array will do."""
    given = inspect.signature(value).parameters.values()
    kept = [p.replace(annotation=p.empty) for p in given if p.name != "self"]
    text = str(inspect.Signature(kept))
    return text if len(text) < 70 else "(\n    " + text[1:-1].replace(", ", ",\n    ") + ",\n)"


def _prose(source: Any) -> Iterator[str]:
    for section in source.docstring.parse(warnings=False) if source.docstring else ():
        if section.kind is griffe.DocstringSectionKind.parameters:
            yield _table("argument", {p.name: p.description for p in section.value})
        else:
            yield re.sub(r"(?ms)^(>>> .*?)(?=\n\n|\Z)", r"```pycon\n\1\n```", section.value)


def _table(title: str, rows: dict[str, str]) -> str:
    lines = (f"| `{name}` | {' '.join(text.split())} |" for name, text in rows.items())
    return "\n".join([f"| {title} | meaning |", "| --- | --- |", *lines])
