"""The rules of the layout that no linter checks."""

import ast
from pathlib import Path

import pytest

from tomogpu.methods import METHODS

ROOT = Path(__file__).parent.parent / "tomogpu"
TREES = {path.relative_to(ROOT): ast.parse(path.read_text("utf-8")) for path in sorted(ROOT.rglob("*.py"))}
# Python's own, which are underscored only to stay out of the way.
STANDARD = {"_getframe", "_replace", "_asdict"}


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in STANDARD


def is_own(node):
    return isinstance(node.value, ast.Name) and node.value.id in ("self", "cls")


def private_uses(trees):
    """Yield each underscored name that a module takes from outside its folder."""
    defined = {}
    for path, tree in trees.items():
        for node in ast.walk(tree):
            stored = isinstance(getattr(node, "ctx", None), ast.Store)
            if isinstance(node, ast.FunctionDef | ast.ClassDef) or (stored and isinstance(node, ast.Name)):
                defined.setdefault(path.parent, set()).add(getattr(node, "name", None) or node.id)
            elif stored and isinstance(node, ast.Attribute) and is_own(node):
                defined.setdefault(path.parent, set()).add(node.attr)
    for path, tree in trees.items():
        package = ("tomogpu", *path.parent.parts)
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and is_private(node.attr):
                if node.attr not in defined.get(path.parent, ()):
                    yield f"{path}:{node.lineno} {node.attr}"
            elif isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    parts = (*(getattr(node, "module", None) or "").split("."), *alias.name.split("."))
                    parts = tuple(filter(None, parts))
                    if any(map(is_private, parts)) and package not in (parts[:-1], parts[:-2]):
                        yield f"{path}:{node.lineno} {'.'.join(parts)}"


def name_branches(trees):
    """Yield each comparison with a method's name."""
    for path, tree in trees.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Compare | ast.MatchValue):
                sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else [node.value]
                for item in (item for side in sides for item in getattr(side, "elts", [side])):
                    if getattr(item, "value" if isinstance(item, ast.Constant) else "id", None) in METHODS:
                        yield f"{path}:{node.lineno}"


def test_no_package_uses_another_s_underscored_names():
    assert not list(private_uses(TREES))


def test_no_branch_on_a_method_s_name():
    assert not list(name_branches(TREES))


@pytest.mark.parametrize(
    ("check", "code"),
    [
        (private_uses, "A._binding.backend"),
        (private_uses, "from tomogpu.geometry.beams import _middle"),
        (private_uses, "import tomogpu.io._old"),
        (name_branches, "if job.method == 'fbp': pass"),
        (name_branches, "slow = name in ('tv', 'other')"),
        (name_branches, "slow = function is sirt"),
    ],
)
def test_the_checks_notice(check, code):
    assert list(check({Path("run/new.py"): ast.parse(code)}))


def test_an_init_only_exports():
    for path, tree in TREES.items():
        for node in tree.body[1:] if path.name == "__init__.py" else ():
            exports = isinstance(node, ast.Assign) and ast.unparse(node.targets) == "__all__"
            assert exports or isinstance(node, ast.ImportFrom), f"{path}:{node.lineno}"
