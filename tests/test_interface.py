"""What programs are written against. A line of ``interface.txt`` may gain options, but may never change otherwise.

``python -m tests.test_interface`` prints the file anew.
"""

import dataclasses
import inspect
from pathlib import Path

import tomogpu as tg
from tomogpu.cli import main


def public(owner=tg, prefix=""):
    """Yield each public name with its object."""
    names = owner.__all__ if inspect.ismodule(owner) else [name for name in dir(owner) if name[0] != "_"]
    for name in sorted(names):
        item = getattr(owner, name)
        if inspect.ismodule(owner) or callable(item) or isinstance(item, property):
            yield prefix + name, item
        if inspect.ismodule(item) or inspect.isclass(item):
            yield from public(item, f"{prefix}{name}.")


def bare_signature(item):
    return inspect.Signature([p.replace(annotation=p.empty) for p in inspect.signature(item).parameters.values()])


def lines():
    for name, item in public():
        if callable(item):
            yield f"{name}{bare_signature(item)}"
        else:
            yield name
        if dataclasses.is_dataclass(item):
            yield f"{name} has {', '.join(field.name for field in dataclasses.fields(item))}"
    for name, command in sorted(main.commands.items()):
        yield f"tomogpu {name} {' '.join(flag for p in command.params for flag in (*p.opts, *p.secondary_opts))}"


def test_the_public_interface_is_the_listed_one():
    assert list(lines()) == Path(__file__).with_name("interface.txt").read_text("utf-8").splitlines()


def test_every_public_name_has_a_docstring():
    assert not [name for name, item in public() if not (item.__doc__ or "").strip()]


if __name__ == "__main__":
    print(*lines(), sep="\n")
