"""Where a run keeps the frames that it has decoded, so that each is decoded once however many slabs need it."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from tomogpu.common import machine
from tomogpu.common.messages import note, warn
from tomogpu.io.decoded import Decoded
from tomogpu.io.lazy import LazyFrames
from tomogpu.io.scan import Scan
from tomogpu.settings.recipe import Recipe

# Decoded frames stay in memory if they take at most this share of what is free, and no budget is set.
_SHARE_OF_MEMORY = 0.1
# They may take this share of the disk that the volume leaves free.
_SHARE_OF_DISK = 0.9


def scratch_folder(recipe: Recipe) -> Path:
    """Return where files without a name go, of which even a killed run leaves nothing behind."""
    if recipe.scratch and not recipe.scratch.is_dir():
        raise NotADirectoryError(f"--scratch (scratch=) names {recipe.scratch}, which is no folder")
    return recipe.scratch or (recipe.out.parent if recipe.out else Path(tempfile.gettempdir()))


def _decoded(frames: LazyFrames, recipe: Recipe, rows: slice, shared: Path | None, files: ExitStack) -> LazyFrames:
    height = len(range(frames.shape[1])[rows])
    size = len(frames) * height * frames.shape[2] * frames.dtype.itemsize
    if not (recipe.memory or recipe.scratch or shared) and size <= _SHARE_OF_MEMORY * machine.free_memory():
        return Decoded(frames, rows, None)
    folder = shared or scratch_folder(recipe)
    volume = 4 * height * frames.shape[2] ** 2 if recipe.out else 0
    try:
        if size > _SHARE_OF_DISK * (shutil.disk_usage(folder).free - volume):
            raise OSError(f"it lacks {machine.size_text(size)}")
        file = (folder / "frames").open("w+b") if shared else tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        decoded = Decoded(frames, rows, files.enter_context(file))
    except OSError as error:
        text = f"the decoded frames cannot be kept in {folder} ({error}), so each slab decodes them again"
        warn("scratch-unusable", "scratch", f"{text}; --scratch (scratch=) names another folder")
        return frames
    note(f"the decoded frames, {machine.size_text(size)}, are kept in {folder.absolute()} during the run")
    if shared:
        decoded.keep_all()
    return decoded


@contextmanager
def decoded_once(scan: Scan, recipe: Recipe, rows: slice | None, shared: Path | None = None) -> Iterator[Scan]:
    """Give the scan with these `rows` kept, if they are costly. For a cluster, they go to a `shared` folder."""
    with ExitStack() as files:
        if rows and isinstance(frames := scan.projections, LazyFrames) and frames.chunks and frames.ndim == 3:
            scan = replace(scan, projections=_decoded(frames, recipe, rows, shared, files))
        yield scan
