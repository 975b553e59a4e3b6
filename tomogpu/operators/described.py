"""A projector as a text. PyTorch's graphs hold no objects, and an exported one must run in another process."""

import base64
import json
import weakref
import zlib
from functools import lru_cache

import numpy as np

from tomogpu.geometry import Grid, VectorBeam
from tomogpu.geometry.parts import BEAMS, parts_of
from tomogpu.operators.checked import binding_of
from tomogpu.operators.projector import Projector

DESCRIPTION_VERSION = 1
_TEXTS: weakref.WeakKeyDictionary[Projector, str] = weakref.WeakKeyDictionary()
_LIVING: weakref.WeakValueDictionary[str, Projector] = weakref.WeakValueDictionary()


def _text(A: Projector) -> str:
    binding = binding_of(A)
    own = {"version": DESCRIPTION_VERSION, "backend": A.backend, "model": A.model, "grid": vars(A.grid)}
    own["geometry"] = parts_of(A.geometry) | {"detector_shape": A.geometry.detector_shape}
    if binding.mask is not None:
        bits = np.packbits(binding.backend.to_host(binding.mask).astype(bool))
        own["mask"] = base64.b64encode(zlib.compress(bits.tobytes(), 1)).decode()
    return json.dumps(own, default=np.ndarray.tolist, separators=(",", ":"))


def described(A: Projector) -> str:
    """Return the text of a projector."""
    if (text := _TEXTS.get(A)) is None:
        text = _TEXTS[A] = _text(A)
    _LIVING[text] = A
    return text


@lru_cache(maxsize=4)
def _rebuilt(text: str) -> Projector:
    own = json.loads(text)
    if own["version"] != DESCRIPTION_VERSION:
        raise ValueError(f"this program holds a projector of version {own['version']}, which needs a later tomogpu")
    beam = BEAMS.get(own["geometry"].pop("beam"), VectorBeam)(**own["geometry"])
    A = Projector(beam, Grid(**own["grid"]), backend=own["backend"], model=own["model"])
    if "mask" not in own:
        return A
    size = int(np.prod(A.volume_shape))
    bits = zlib.decompressobj().decompress(base64.b64decode(own["mask"]), size // 8 + 1)
    return A.restrict(np.unpackbits(np.frombuffer(bits, np.uint8), count=size).reshape(A.volume_shape))


def projector_of(text: str) -> Projector:
    """Return the projector of a text: the one that gave it, if that still lives."""
    return _LIVING.get(text) or _rebuilt(text)
