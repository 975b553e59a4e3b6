"""What a line of the table of settings can say."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar, get_args

from tomogpu.io.outputs import Output
from tomogpu.settings.forms import Form

Stage = Literal["open", "calibrate", "correct", "prepare", "plan", "solve"]
STAGES = get_args(Stage)
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Setting:
    """A setting, apart from its name and its default."""

    stage: Stage
    """The first that reads it. Those before see its default."""
    form: Form | None = None
    """None if it has no flag."""
    help: str = ""
    check: Callable[[str, Any], object] | None = None
    """Gets the name and a value that was given, and raises if that is bad."""
    convert: Callable[[str, Any], object] | None = None
    """Does likewise, and returns what the recipe holds in its place."""
    stored: bool = True
    """Whether it shapes the result, and so stands in a recipe's file and in the fingerprint."""
    keyword: bool = True
    """False for what only our own code sets."""
    output: Output | None = None
    """What is written, if it names a file to write beside the volume."""
    flag: str | None = None
    """By default, it follows the name."""
    metavar: str | None = None
    label: str | None = None
    """In the browser, as are the next two. By default it follows the name."""
    hint: str = ""
    group: str | None = None
    """By default it follows the stage."""


def setting(default: _Value, stage: Stage, form: Form | None = None, help: str = "", **more: Any) -> _Value:
    """Return a field of `Recipe`."""
    return field(default=default, metadata={"setting": Setting(stage, form, help, **more)})


def internal(stage: Stage, make: Callable[[], _Value]) -> _Value:
    """Return a field that is no keyword, with what makes its default."""
    return field(default_factory=make, metadata={"setting": Setting(stage, stored=False, keyword=False)})
