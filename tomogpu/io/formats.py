"""The table of formats. A new one is a line here, and a file that reads it or one in `writers` that writes it."""

import importlib
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

if TYPE_CHECKING:
    from tomogpu.io.writers.base import Writer

Record = dict[str, Any]
"""How a volume was made, with its shape, type and voxel size, as JSON holds it."""
RECORD_FILE = "tomogpu.json"
"""The record's name in a volume that is a folder."""

Role = Literal["scan", "frame", "image", "log"]


class Format(NamedTuple):
    """A line of the table. Its modules are named as in an import from this package, and imported when needed."""

    name: str
    suffixes: tuple[str, ...]
    """In lower case, of one part or two, the usual one first."""
    reader: str | None = None
    """The module with ``read(path) -> Scan``; for a log, with ``describe(path) -> Description``."""
    writer: str | None = None
    """The module with a ``WRITER``."""
    role: Role = "scan"
    """What such a file is taken for in a folder: a whole scan, one of its frames, or the log that describes them.

    The reader of frames has ``frames_in(files, notes)`` too, and ``stated_by(files, layout, notes)`` if their headers
    give parts of the geometry. An image is read only if it is named.
    """
    also_read: tuple[str, ...] = ()
    """Suffixes under which it is read, but not written."""
    any_name: bool = False
    """Whether its reader tells it by its content, and so gets each file that no suffix claims."""
    open_to: tuple[str, ...] = ()
    """What the user may say of such a file: its ``layout``, and which ``dataset`` holds the views.

    If there is any, the reader gets a `Reading` after the path.
    """


_ARRAY = ("layout",)
_ARRAYS = ("layout", "dataset")
_FITS = (".fits", ".fit", ".fts", ".fits.gz", ".fit.gz", ".fits.fz", ".fz")
_OTHER_HDF5 = (".hdf", ".nxs", ".nx")
FORMATS = [
    Format("TIFF", (".tif", ".tiff"), ".tiff", ".writers.tiff", role="frame", open_to=_ARRAY),
    Format("PNG", (".png",), ".tiff", role="frame", open_to=_ARRAY),
    Format("FITS", _FITS, ".fits", role="frame", open_to=_ARRAYS),
    Format("Gatan", (".dm4", ".dm3"), ".gatan", role="frame", open_to=_ARRAYS),
    Format(
        "HDF5", (".h5", ".hdf5"), ".hdf5_scans", ".writers.hdf5", also_read=_OTHER_HDF5, any_name=True, open_to=_ARRAYS
    ),
    Format("MRC", (".mrc",), ".mrc", ".writers.mrc", also_read=(".mrcs", ".st", ".ali"), open_to=_ARRAY),
    Format("OME-Zarr", (".zarr",), writer=".writers.zarr"),
    Format("Zeiss", (".txrm",), ".zeiss"),
    Format("Zeiss image", (".xrm",), ".zeiss", role="image"),
    Format("MATLAB", (".mat",), ".matlab", open_to=_ARRAYS),
    Format("NumPy", (".npy",), ".arrays", ".writers.npy", open_to=_ARRAY),
    Format("SkyScan", (".log",), ".skyscan", role="log"),
    Format("Nikon", (".xtekct",), ".nikon", role="log"),
    Format("Waygate", (".pca",), ".waygate", role="log"),
    Format("TIFF slices", ("",), writer=".writers.slices"),
]


def side_file(path: Path) -> Path:
    """Return where the record goes if the format has no room for it."""
    return path.with_name(path.name + ".json")


def suffix_of(path: Path) -> str:
    """Return a name's suffix in lower case: its last two parts if the table has those, and else the last."""
    if len(path.suffixes) > 1:
        both = "".join(path.suffixes[-2:]).lower()
        if any(both in line.suffixes + line.also_read for line in FORMATS):
            return both
    return path.suffix.lower()


def stem_of(path: Path) -> str:
    """Return a name without its suffix."""
    return path.name[: len(path.name) - len(suffix_of(path))]


def suffixes_of(name: str) -> tuple[str, ...]:
    """Return the suffixes of the format with this name."""
    return next(line.suffixes for line in FORMATS if line.name == name)


def readable() -> dict[str, Format]:
    """Return the formats that are read, by suffix."""
    return {suffix: line for line in FORMATS if line.reader for suffix in line.suffixes + line.also_read}


def suffixes_read_as(name: str) -> list[str]:
    """Return all under which the format with this name is read."""
    return [suffix for suffix, line in readable().items() if line.name == name]


def suffixes_as(role: Role) -> list[str]:
    """Return the suffixes of the files that are read in this role."""
    return [suffix for suffix, line in readable().items() if line.role == role]


def read_as(path: Path) -> Format:
    """Return the format as which a file is read."""
    return readable().get(suffix_of(path)) or next(line for line in FORMATS if line.any_name)


def reader_of(path: Path) -> ModuleType:
    """Return the module that reads a file."""
    return importlib.import_module(str(read_as(path).reader), __package__)


def writable() -> dict[str, str]:
    """Return the names of the writers' modules, by suffix."""
    return {suffix: line.writer for line in FORMATS if line.writer for suffix in line.suffixes}


def writer_of(suffix: str) -> "Writer":
    """Return the writer for a suffix. It is a KeyError if there is none."""
    return importlib.import_module(writable()[suffix], __package__).WRITER


def written_suffixes() -> str:
    """Return the usual suffix of each format that is written, as a text for people."""
    *others, last = (line.suffixes[0] for line in FORMATS if line.writer and line.suffixes[0])
    return f"{', '.join(others)} or {last}"
