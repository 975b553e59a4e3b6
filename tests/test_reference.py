"""The manual's reference is made from the docstrings: ``python -m tests.test_reference > docs/reference.md``."""

import importlib
import inspect
import re
from pathlib import Path

import pytest

from tests.test_interface import bare_signature, public

HEAD = """# Reference

This page is made from the docstrings, which `help()` shows too. `tg` stands for `tomogpu`.
`tomogpu COMMAND --help` lists each command's flags."""


def markdown(docstring):
    """Turn numpydoc's sections into bold words, and their entries into lists."""
    text = re.sub(r"^(\w+)\n-{3,}\n", r"**\1**\n\n", docstring.replace("``", "`"), flags=re.MULTILINE)
    return re.sub(
        r"^(\S.*)\n((?: {4}.*\n?)+)", lambda entry: f"- `{entry[1]}`: {' '.join(entry[2].split())}\n", text, flags=re.M
    ).strip()


def page():
    torch = importlib.import_module("tomogpu.torch")
    items = [*public(), ("torch", torch), *public(torch, "torch.")]
    items.sort(key=lambda pair: inspect.ismodule(pair[1]) or (pair[0].split(".")[0].islower() and "." in pair[0]))
    links, parts = [], []
    for name, item in items:
        owner, text = name.rpartition(".")[0], markdown(inspect.getdoc(item))
        call = bare_signature(item) if callable(item) else ""
        if owner.rpartition(".")[2][:1].isupper():
            parts.append(f"`.{name.rpartition('.')[2]}{str(call).replace('self, ', '').replace('(self', '(')}`: {text}")
        elif callable(item) or inspect.ismodule(item):
            links.append(f"[{name}](#tg{name.replace('.', '').lower()})")
            parts += [f"## tg.{name}", *[f"`{name.rpartition('.')[2]}{call}`"] * callable(item), text]
    return "\n\n".join([HEAD, " · ".join(links), *parts]) + "\n"


def test_the_reference_is_that_of_the_docstrings():
    pytest.importorskip("torch")
    assert (Path(__file__).parent.parent / "docs/reference.md").read_text("utf-8") == page()


if __name__ == "__main__":
    print(page(), end="")
