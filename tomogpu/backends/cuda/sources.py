"""The kernels' source code and their signatures. This needs no CuPy."""

import functools
import re
from pathlib import Path
from typing import NamedTuple

_PACKAGE = Path(__file__).parents[2]
# A wheel has the kernels inside the package; a checkout has them beside it.
FOLDER = _PACKAGE / "kernels" if (_PACKAGE / "kernels").is_dir() else _PACKAGE.parent / "kernels"
OPTIONS = ("--std=c++17",)


class Parameter(NamedTuple):
    """One parameter of a kernel."""

    name: str
    type: str
    pointer: bool


def files() -> list[str]:
    """Return the names of the files that hold kernels."""
    return sorted(path.name for path in FOLDER.glob("*.cu"))


def source(name: str) -> str:
    """Return a file with its headers pasted in. CuPy's cache would not notice a change to an included one."""
    seen = set()

    def paste(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = (FOLDER / name).read_text("ascii").replace("#pragma once", "")
        return re.sub(r'^#include "(.+)"$', lambda include: paste(include[1]), text, flags=re.MULTILINE)

    return paste(name)


@functools.cache
def kernels() -> dict[str, tuple[str, tuple[Parameter, ...]]]:
    """Return each kernel's file and parameters, by its name."""

    def parameter(text: str) -> Parameter:
        words = [word for word in text.replace("*", " ").split() if word not in ("const", "__restrict__")]
        return Parameter(words[-1], " ".join(words[:-1]), "*" in text)

    return {
        name: (file, tuple(map(parameter, parameters.split(","))))
        for file in files()
        for name, parameters in re.findall(r"^KERNEL (\w+)\((.*?)\)", source(file), re.DOTALL | re.MULTILINE)
    }
