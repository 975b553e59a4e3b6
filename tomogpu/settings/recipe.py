"""The table of settings. Each is a keyword of `reconstruct`, a flag, and a field of the browser's form."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self, TypeVar, get_args

import numpy as np

from tomogpu import backends, legacy
from tomogpu.analytic import filters
from tomogpu.analytic.algorithms import ALGORITHMS
from tomogpu.backends import Array
from tomogpu.common import checks, machine
from tomogpu.common.output import place_of
from tomogpu.discrete.thresholding import ESTIMATES
from tomogpu.geometry.parts import BEAMS, PARTS
from tomogpu.geometry.sampling import MODELS
from tomogpu.io import layouts, scaling
from tomogpu.io import preview as previews
from tomogpu.io.angle_lists import AngleList, LongList
from tomogpu.io.angles import angle_range
from tomogpu.io.outputs import Output
from tomogpu.io.reading import dataset_name
from tomogpu.methods import METHODS, Options, method_of
from tomogpu.preprocess import intensity, placement
from tomogpu.settings import forms, hashes
from tomogpu.settings.forms import NUMBER, SWITCH, TEXT, WHOLE, Form, or_auto

RECIPE_VERSION = 2
_MODELS = ("auto", *MODELS)
_AXES = ("vertical", "horizontal")
Stage = Literal["open", "calibrate", "correct", "prepare", "plan", "solve"]
STAGES = get_args(Stage)
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Setting:
    """What a line of the table says of a setting, apart from its name and its default."""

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


def _check_center(name: str, value: object) -> None:
    if isinstance(value, str) and ":" in value:
        forms.centers_in(value)
    elif not (isinstance(value, str) and value.lower() == "auto"):
        checks.number(f'{name}, unless it is "auto" or a range such as "290:300:0.5",', value)


def _check_roll(name: str, value: object) -> None:
    if isinstance(value, str):
        checks.choice(f"{name}, unless it is a number,", value.lower(), ["auto"])


def _check_hardening(name: str, value: str | Sequence[float]) -> None:
    if isinstance(value, str):
        checks.choice(f"{name}, unless it lists factors,", value, ["auto"])
    else:
        intensity.hardening_factors(checks.frozen_array(name, value).tolist())


def _check_scatter(name: str, value: object) -> None:
    if isinstance(value, str):
        checks.choice(f"{name}, unless it is a share,", value, ["auto"])
    else:
        checks.between(name, value, 0, 0.5)


def _check_pad(name: str, value: int | str) -> None:
    if isinstance(value, str):
        checks.choice(f"{name}, unless it is a count,", value, ["auto"])
    else:
        checks.count(name, value, least=0)


def _functions(name: str, value: object) -> tuple[object, ...]:
    value = value or ()
    if not isinstance(value, list | tuple) or not all(map(callable, value)):
        raise TypeError(f"{name} must be a list of functions, such as [my_step], not {value!r}")
    return tuple(value)


def _path(name: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a path, not {type(value).__name__}")
    return Path(value)


def _target(name: str, value: Any) -> Path:
    path = place_of(_path(name, value))
    if os.fspath(value).endswith(("/", os.sep)) and path.suffix and path.parent.is_dir() and not path.exists():
        path.mkdir()  # which tells that its dot starts no suffix
    return path


_place = partial(setting, stored=False)
_output = partial(_place, None, "solve", forms.FILE, convert=_target)


# fmt: off
@dataclass(frozen=True, eq=False)
class Recipe:
    """What was asked for, as `reconstruct` describes it. What is found from a scan is no part of it."""

    method: str | Callable[..., object] = setting("fbp", "prepare", Form(choices=METHODS), group="")

    center: float | str | None = setting(None, "calibrate", forms.CENTER,
        "Where the rotation axis meets the detector. A range gives one slice for each centre.", check=_check_center,
        label="Centre", group="")
    angles: np.ndarray | str | None = setting(None, "calibrate", forms.PATH,
        "Degrees: a range without its end, one with it, or a file.", metavar="A:B|A..B|FILE", label="Angles, °",
        hint="e.g. 0:180")
    beam: str | None = setting(None, "calibrate", Form(choices=BEAMS))
    pixel_size: float | Sequence[float] | None = setting(None, "calibrate", forms.SIDES,
        "The detector's pitch; or a pixel's height and width.", hint="0.2, or 0.4,0.2")
    source_axis: float | None = setting(None, "calibrate", NUMBER,
        "The distance from the source to the rotation axis.", label="Source to axis")
    source_detector: float | None = setting(None, "calibrate", NUMBER,
        "The distance from the source to the detector.", label="Source to detector")
    center_row: float | None = setting(None, "calibrate", NUMBER,
        "The row that the source's plane meets.", label="Centre row")
    roll: float | str | None = setting(None, "calibrate", or_auto(forms.DEGREES),
        "The detector's turn in its own plane.", check=_check_roll, label="Roll, °", hint="auto, or 0.5")
    tilt: float | None = setting(None, "calibrate", forms.DEGREES,
        "Laminography: the axis's lean towards the beam.", label="Tilt, °")
    align: bool = setting(False, "calibrate", SWITCH,
        "Find each view's shift, and the axis's angle.", check=partial(checks.choice, options=(True, False)))
    pitch: float | None = setting(None, "calibrate", NUMBER, "A helix's rise per turn.")
    curved: bool | None = setting(None, "calibrate", forms.FLAG, "The fan's detector is an arc about the source.")
    log: bool | None = setting(None, "calibrate", SWITCH,
        "The data are intensities, or line integrals already.", label="Logarithm", group="Reading")
    axis: str | None = setting(None, "open", Form(choices=_AXES),
        "How the rotation axis lies in the frames.", check=partial(checks.choice, options=_AXES), group="Geometry")
    layout: str | None = setting(None, "open", TEXT,
        "The order of the stored axes, such as row,view,column for a stack of sinograms.", convert=layouts.checked,
        metavar="AXES", label="Order of axes", hint="view,row,column")
    dataset: str | None = setting(None, "open", TEXT,
        "The name of the views, in an HDF5, MATLAB, FITS or Gatan file with several arrays.", check=dataset_name,
        metavar="NAME", hint="e.g. entry/data")
    flats: object = setting(None, "open", forms.PATH,
        "The flat fields: a file, a folder, a pattern, or FILE:DATASET.", convert=placement.on_host)
    darks: object = setting(None, "open", forms.PATH, "The dark fields, likewise.", convert=placement.on_host)
    drop_views: Sequence[int | slice] | None = setting(None, "open", forms.VIEWS,
        "Views to leave out, beside blank ones.", hint="e.g. 3,17:20")
    follow_beam: bool | None = setting(None, "calibrate", SWITCH,
        "Correct each view by the monitor and the air.", group="Reading")
    unit: str | None = setting(None, "calibrate", TEXT, "The unit of all lengths, such as mm.", hint="e.g. mm")
    views: slice | None = setting(None, "open", forms.RANGE,
        "The views to use.", metavar="A:B:STEP", hint="e.g. 0:900:2")

    slices: slice | None = setting(None, "prepare", forms.RANGE, "The slices to reconstruct.", hint="e.g. 100:200")
    size: int | None = setting(None, "prepare", WHOLE, "The slices' width in voxels.")
    voxel_size: float | None = setting(None, "prepare", NUMBER, "The voxels' side, in the scan's unit.")
    model: str = setting("auto", "prepare", Form(choices=_MODELS),
        "How an iterative method projects.  [default: the faster]", check=partial(checks.choice, options=_MODELS))

    baseline: object = setting(None, "prepare", forms.PATH,
        "Solve for what differs from this volume: an earlier state, or a good part.", convert=placement.on_host,
        metavar="VOLUME")
    time_window: int | None = setting(None, "correct", WHOLE,
        "Make a time series, each volume from so many views.", check=checks.count, metavar="VIEWS")
    time_step: int | None = setting(None, "correct", WHOLE,
        "From one volume's first view to the next's.  [default: the window]", check=checks.count, metavar="VIEWS")

    outliers: bool = setting(False, "correct", SWITCH, "Replace dead and hot pixels.", label="Remove outliers")
    rings: bool = setting(False, "correct", SWITCH,
        "Remove the stripes that make rings.", flag="--rings/--no-rings --remove-rings", label="Remove rings")
    hardening: Sequence[float] | str | None = setting(None, "correct", or_auto(forms.NUMBERS),
        "Find and undo the beam's hardening; or replace y by A y + B y² and so on.", check=_check_hardening,
        hint="auto, or 1,0.1")
    metal: bool = setting(False, "correct", SWITCH,
        "Remove the streaks of metal, and the beam's hardening.", label="Metal streaks")
    scatter: float | str | None = setting(None, "correct", or_auto(NUMBER),
        "Remove a haze: this share of the beam that the object takes.", check=_check_scatter, metavar="auto|SHARE",
        hint="auto, or 0.02")
    phase: float | None = setting(None, "correct", NUMBER,
        "Retrieve the phase, by Paganin's method.", check=checks.positive, metavar="DELTA_OVER_BETA",
        label="Phase, δ/β")
    energy: float | None = setting(None, "correct", NUMBER,
        "For --phase.  [default: the file's]", check=checks.positive, metavar="KEV", label="Energy, keV",
        hint="from the file")
    distance: float | str | None = setting(None, "correct", TEXT,
        "From object to detector, such as 50mm.  [default: the file's]", metavar="LENGTH", hint="e.g. 50mm")
    binning: int = setting(1, "correct", WHOLE,
        "Average N by N pixels.", check=checks.count, flag="--bin", metavar="N", hint="1")
    pad: int | str = setting(0, "correct", or_auto(WHOLE._replace(refusal="not a whole number")),
        "Widen the views, for an object wider than the detector.", check=_check_pad, metavar="auto|COLUMNS",
        label="Padding", hint="auto, or 100")
    steps: Sequence[Callable[[Array], Array]] = setting((), "correct", convert=_functions)

    dtype: str | None = setting(None, "solve", Form(choices=scaling.TYPES),
        "The type of the output.  [default: float32]", label="Stored type")
    range: tuple[float | None, float | None] | None = setting(None, "solve", forms.BOUNDS,
        "The attenuations that an integer type spans.", hint="e.g. 0:0.05")

    # Where and how the run happens.
    recipe: Path | None = _place(None, "solve", forms.FILE,
        "Repeat the settings of a recipe, or of a volume; flags replace them.")
    memory: int | None = _place(None, "plan", TEXT,
        "The budget, such as 2GB.  [default: from what is free]", convert=machine.parse_size, metavar="SIZE",
        hint="e.g. 8GB")
    backend: str = _place("auto", "calibrate", Form(choices=backends.NAMES), "Where to compute.", group="Output")
    overwrite: bool = _place(False, "solve", forms.FLAG, "Replace the output if it exists.")
    resume: bool = _place(False, "plan", forms.FLAG, "Go on with a run that was cut short.")
    scheduler: str | None = _place(None, "plan", TEXT,
        "Have the workers of this Dask scheduler make the slabs.", metavar="ADDRESS")
    scratch: Path | None = _place(None, "plan", forms.FILE,
        "For blocks and decoded frames.  [default: the output's]", convert=_path, metavar="FOLDER")
    progress: bool = _place(False, "solve")
    out: Path | None = _place(None, "plan", convert=_target)

    # What is written beside the volume.
    preview: Path | None = _output("Also draw slices and a histogram.", output=previews.PICTURE)

    options: Options = internal("prepare", dict)
    """The method's."""
    volumes: dict[str, Path] = internal("solve", dict)
    """Where the method's other volumes go."""
    files: tuple[Path, ...] = internal("open", tuple)
    """Those that the settings were read from, and those that the options name."""
    listed: AngleList | LongList | None = internal("open", lambda: None)
    """The `angles`, if they are a list, with what tells their frames. Opening the scan gives each view its own."""
    inherited: dict[str, Any] = internal("calibrate", dict)
    """See `legacy.recipe_in_record_1`."""
    began_without: tuple[str, ...] = internal("open", tuple)
    """See `legacy.lacking`."""
    roll_known: bool = internal("calibrate", bool)
    """Whether the file's roll is neither to be checked nor to be found."""
    stays_rolled: bool = internal("correct", bool)
    """Whether the method gets the views as the rolled detector saw them."""
    unloaded: bool = internal("solve", bool)
    """Whether the files are all that is wanted."""
    # fmt: on

    @property
    def centers(self) -> list[float]:
        """Those that are to be swept; none if `center` is no range."""
        return forms.centers_in(self.center) if isinstance(self.center, str) and ":" in self.center else []

    @property
    def _unmatched(self) -> AngleList | LongList | None:
        """The list, as long as `angles` holds its rows as they stand."""
        return self.listed if self.listed and self.listed.angles is self.angles else None

    def up_to(self, stage: Stage) -> Self:
        """Return it with the settings of later stages at their defaults."""
        seen = STAGES[: STAGES.index(stage) + 1]
        return type(self)(**{name: value for name, value in vars(self).items() if _LINES[name].stage in seen})

    def given(self) -> dict[str, Any]:
        """Return the stored settings that differ from their defaults."""
        stored = ((name, vars(self)[name], DEFAULTS[name]) for name, line in SETTINGS.items() if line.stored)
        return {name: value for name, value, default in stored if type(value) is not type(default) or value != default}

    def geometry(self, views: int) -> dict[str, Any]:
        """Return the parts of the geometry that are given, and not left to be found, for a scan of so many views."""
        if self.centers:
            raise ValueError(f"only reconstruct makes a slice for each centre; give one center, not {self.center!r}")
        parts = {name: value for name, value in self.given().items() if name in PARTS}
        if self._unmatched:  # the opened scan has them
            del parts["angles"]
        if isinstance(self.angles, str):
            parts["angles"] = angle_range(self.angles, views)
        found = [name for name in ("center", "roll") if isinstance(parts.get(name), str)]
        return {name: value for name, value in parts.items() if name not in found}

    def preparation(self) -> dict[str, object]:
        """Return the choices between the scan and the method."""
        elsewhere = {*PARTS, "method", "unit", "flats", "darks"}
        names = [*legacy.ALWAYS_RECORDED, *(name for name in self.given() if name not in elsewhere)]
        return {name: vars(self)[name] for name in names}

    def targets(self) -> dict[str, Path]:
        """Return the files to write, by the names of their outputs."""
        named = {"volume": self.out, **self.volumes, **{name: vars(self)[name] for name in OUTPUTS}}
        return {name: path for name, path in named.items() if path}

    def as_json(self) -> dict[str, object]:
        """Return it as a file or a record holds it."""
        aside = ("callback", *method_of(self.method).outputs)  # they shape no result
        options = {name: value for name, value in self.options.items() if name not in aside}
        own = {"recipe_version": RECIPE_VERSION, "method": self.method, **self.given(), "options": options}
        if listed := self._unmatched:
            own["angles"] = listed.read().in_order()
        return hashes.plain(own | ({"inherited": self.inherited} if self.inherited else {}))


_LINES: dict[str, Setting] = {item.name: item.metadata["setting"] for item in fields(Recipe)}
SETTINGS = {name: line for name, line in _LINES.items() if line.keyword}
DEFAULTS = vars(Recipe())
OUTPUTS = {name: line.output for name, line in SETTINGS.items() if line.output}

_option = partial(Setting, "prepare", group="")
OPTIONS = {
    "iterations": _option(WHOLE, "The number of passes of an iterative or discrete method."),
    "levels": _option(forms.LEVELS, "How many materials, air included; or their values.", hint="2, or 0,0.04"),
    "estimate": _option(Form(choices=ESTIMATES), "How the DART family renews the levels."),
    "outline": _option(Form(choices=["smooth"]), "For segment: solid at a smooth convex surface."),
    "prior": _option(forms.FILE, "For segment: what `tomogpu learn` wrote."),
    "noise": _option(NUMBER, "The noise that DART does not fit.  [default: from the data]"),
    "bounds": _option(forms.BOUNDS, "Limits on the attenuation.", hint="e.g. 0:"),
    "strength": _option(NUMBER, "That of TV, or of SDART's pull.  [default: from the noise]", hint="from the noise"),
    "relaxation": _option(NUMBER, "A factor on each update, between 0 and 2."),
    "subsets": _option(WHOLE, "Of the views, for sart, mlem and tv."),
    "filter": _option(Form(choices=filters.NAMES), "The window of FBP's ramp."),
    "algorithm": _option(Form(choices=ALGORITHMS), "How FBP sums the views.  [default: the fastest that is as good]"),
    "cutoff": _option(NUMBER, "The filter's highest frequency, from 0 to 1.", hint="1"),
}
"""The methods' options that have a flag."""
