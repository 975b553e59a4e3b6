"""One call from a scan to a volume."""

import functools
import inspect
import os
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec

from numpy.typing import ArrayLike

from tomogpu.backends import Array
from tomogpu.common.events import Event
from tomogpu.common.following import following
from tomogpu.io.lent import LentVolume
from tomogpu.io.scan import Scan
from tomogpu.run.chain import run
from tomogpu.settings.keywords import goes_to, recipe_of
from tomogpu.settings.recipe import DEFAULTS, SETTINGS

_Parameters = ParamSpec("_Parameters")


def _running(declared: Callable[_Parameters, Any]) -> Callable[_Parameters, Any]:
    """Give a declaration its body, which must know what was passed: that replaces a recipe's, even as its default.

    Settings of the table that are not declared join the signature, and the docstring.
    """
    signature = inspect.signature(declared)

    @functools.wraps(declared)
    def call(*arguments: object, **keywords: object) -> object:
        given = signature.bind(*arguments, **keywords).arguments
        given |= given.pop("options", {})
        names = [name for name in ("scan", "client", "on_event", "events") if not goes_to(given.get("method"), name)]
        own = {name: given.pop(name, None) for name in names}
        with following(own.get("on_event"), own.get("events"), [own["scan"], *given.values()]):
            into = None if isinstance(given.get("out"), str | os.PathLike | None) else LentVolume(given.pop("out"))
            return run(own["scan"], recipe_of(given), own["client"], into).result

    more = [name for name in SETTINGS if name not in signature.parameters]
    *named, rest = signature.parameters.values()
    named += [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=DEFAULTS[name]) for name in more]
    vars(call)["__signature__"] = signature.replace(parameters=[*named, rest])
    described = "".join(f"{name}\n        {SETTINGS[name].help}\n    " for name in more)
    call.__doc__ = (call.__doc__ or "").replace("**options\n", f"{described}**options\n")
    return call


@_running
def reconstruct(
    scan: Scan | str | os.PathLike[str],
    method: str | Callable[..., object] = "fbp",
    out: str | os.PathLike[str] | Array | None = None,
    *,
    center: float | str | None = None,
    angles: ArrayLike | os.PathLike[str] | None = None,
    beam: str | None = None,
    pixel_size: float | Sequence[float] | None = None,
    source_axis: float | None = None,
    source_detector: float | None = None,
    center_row: float | None = None,
    roll: float | str | None = None,
    pitch: float | None = None,
    curved: bool | None = None,
    unit: str | None = None,
    views: slice | None = None,
    slices: slice | None = None,
    size: int | None = None,
    voxel_size: float | None = None,
    log: bool | None = None,
    outliers: bool = False,
    rings: bool = False,
    hardening: Sequence[float] | str | None = None,
    binning: int = 1,
    pad: int | str = 0,
    preview: str | os.PathLike[str] | None = None,
    backend: str = "auto",
    memory: int | str | None = None,
    client: object = None,
    scheduler: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    steps: Sequence[Callable[[Array], Array]] = (),
    recipe: str | os.PathLike[str] | None = None,
    flats: ArrayLike | os.PathLike[str] | None = None,
    darks: ArrayLike | os.PathLike[str] | None = None,
    axis: str | None = None,
    drop_views: Sequence[int | slice] | None = None,
    follow_beam: bool | None = None,
    dtype: str | None = None,
    range: tuple[float | None, float | None] | None = None,
    scratch: str | os.PathLike[str] | None = None,
    tilt: float | None = None,
    align: bool = False,
    phase: float | None = None,
    energy: float | None = None,
    distance: float | str | None = None,
    on_event: Callable[[Event], object] | None = None,
    events: str | os.PathLike[str] | None = None,
    **options: object,
) -> Any:
    """Reconstruct a scan: apply flats, darks and the logarithm, run a method, and write the result.

    What it assumes goes to the logger ``"tomogpu"``, at the level INFO.

    Parameters
    ----------
    scan
        A path, or a `Scan`. Its arrays may be Zarr's, Dask's or HDF5's, and are read by slabs.
    method
        The name of a method, such as ``"fbp"``, ``"tv"`` or ``"segment"``. Or your own function
        ``method(A, y, **options)``, which gets a `Projector` and line integrals in an array of ``A.xp``.
    out
        A .tif, .h5, .mrc, .zarr or .npy to write, or a name with no suffix for a folder of TIFF
        slices. It appears whole or not at all. Or an array of the volume's shape that takes slices, such as a memory
        map, a Zarr array or an HDF5 dataset, which is filled and returned.
    center
        The rotation axis's column, before binning, or ``"auto"``. By default it is the file's, or else
        found from the data. A range such as ``"290:300:0.5"``, with its end, gives one slice for each centre:
        the middle one, or the one that `slices` selects.
    angles, pixel_size, source_axis, source_detector, center_row, roll, pitch, curved, tilt
        Parts of the geometry, as the beams take them, in place of the file's. Angles are radians, one
        per stored view, or degrees: in a file, or as a text such as ``"0:180"``. `roll` may be ``"auto"``,
        and `pixel_size` ``(height, width)``.
    beam, unit
        ``"parallel"``, ``"fan"`` or ``"cone"``; and the name of the unit of length.
    views, slices
        Which views to use, and which slices of the volume to make, each as a ``slice``.
    size, voxel_size
        The slices' width in voxels, and the voxels' side in the scan's unit. By default the grid is
        as wide as the detector; `size` alone crops or extends it.
    log
        Whether to take the negative logarithm. The default follows the file, or else the data.
    outliers, rings, hardening, binning, pad
        Apply `remove_outliers`, `remove_rings`, `correct_hardening`, `bin_pixels` and `pad_columns`
        of ``tomogpu.preprocess``. With `pad`, an iterative method solves on a grid that is as much wider.
        ``pad="auto"`` finds how far the object goes on, and warns if the level stays uncertain.
        ``hardening="auto"`` finds the response that makes each material flat, at the level of its thin layer.
    preview
        A .png to write, with three slices and a histogram.
    backend
        As for `Projector`.
    memory
        The budget for arrays, in bytes or as a text such as ``"2GB"``; on a cluster, each worker's. By default it
        follows what is free. A larger job goes by slabs or by blocks, or is refused before any work.
    client, scheduler
        A ``dask.distributed.Client``, or a scheduler's address, whose workers make and write the slabs.
    resume
        Go on with a run towards `out` that was cut short, if there is one.
    overwrite
        Replace `out` and `preview` if they exist. Without `resume`, also drop an unfinished run.
    progress
        Show a bar on standard error.
    steps
        Your own functions ``step(y) -> y``, applied in turn after `hardening`. `y` holds the line integrals of
        all views of some rows, ``(view, row, column)``.
    recipe
        A recipe's JSON file, or a volume that tomogpu wrote, whose settings are repeated on this scan.
        Those that you pass replace its own.
    flats, darks
        In place of the scan's own: a file, a folder, a pattern such as ``"ob_*.tif"``, an array or a number.
    axis
        How the rotation axis lies in the frames. ``"horizontal"`` transposes them, and the geometry is that of the
        transposed frames. The default is ``"vertical"``, with a warning if the views disagree.
    drop_views
        Indices or slices of views to leave out. Views without beam are dropped too, unless this is ``[]``.
    follow_beam
        Whether to correct each view by the monitor and by the air beside the object. By default that is done
        if they show a change.
    dtype, range
        ``"uint16"`` or ``"uint8"`` gives integers, which span the attenuations ``(low, high)``. By default those
        follow from the histogram. The scale is in the output's record.
    scratch
        The folder for the blocks of a problem that does not fit in memory, and for a compressed scan's decoded frames.
        The default is that of `out`. If it is given, a stack goes by blocks where slabs would change the result.
    align
        Find each view's shift, and the roll unless it is given, by matching reprojections.
    phase, energy, distance
        The material's δ/β, for Paganin's phase retrieval; and, in place of the file's, the energy in keV and the
        distance from the object to the detector, in the scan's unit or as a text such as ``"50mm"``.
    on_event
        Your function of an `Event`, which hears of each stage, of progress, notes, warnings and outputs, and of the
        end. If it raises, the run stops with that error, and can be resumed.
    events
        A file that gets the same events as lines of JSON; ``"-"`` is standard output.
    **options
        For the method, such as ``iterations`` or ``levels``. Those in ``options={"energy": 80}`` reach it whatever
        their names. The ``confidence`` of `segment` may be the name of a
        file, in any format of `out`.

    Returns
    -------
    array or Segmentation
        What the method returns: ``(z, y, x)`` or ``(y, x)``, in attenuation per the scan's unit; with `time_window`,
        an array with the time before those. A volume
        that went to `out` in several slabs is not loaded: it is read when indexed or passed to ``np.asarray``.
    """
