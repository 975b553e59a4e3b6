"""What the lab scanners' folders share: numbered frames, checked against a log."""

from tomogpu.io import tiff
from tomogpu.io.text import Log


def frames_of(log: Log, prefix: str, count_key: str, shape_keys: tuple[str, str]) -> tiff.TiffFrames:
    """Return the frames named `prefix` beside the log. Scanners may count, or store, one more than they use."""
    files = tiff.numbered(tiff.images_in(log.path.parent), prefix)
    if not files:
        raise ValueError(f"{log.path.name} describes frames named {prefix} and a number, but none is beside it")
    if missing := tiff.gaps(list(files)):
        raise ValueError(f"the frames of {prefix} skip {missing}")
    if (count := log.number(count_key)) is not None and abs(len(files) - count) > 1:
        raise ValueError(f"{log.path.name} has {count_key}={log.text(count_key)}, but there are {len(files)} frames")
    if count is not None and len(files) < count and min(files) > 1:
        raise ValueError(f"the frames of {prefix} start at {min(files)}, and one is missing")
    frames = tiff.TiffFrames(list(files.values()))
    for key, size in zip(shape_keys, frames.shape[1:], strict=True):
        if log.number(key) not in (None, size):
            raise ValueError(f"{log.path.name} has {key}={log.text(key)}, but the frames are {frames.shape[1:]}")
    return frames
