"""How an answer travels: the length of a JSON text, that text, and then the float32 arrays that it names."""

import json
import logging
import math
from collections.abc import Callable

import click
import numpy as np
from starlette.responses import Response

from tomogpu.common import events, messages
from tomogpu.io.formats import Record
from tomogpu.web.folder import OutsideError

Handler = Callable[[Record], Record]


def _packed(answer: Record, status: int = 200) -> Response:
    arrays: list[np.ndarray] = []

    def plain(value: object) -> object:
        if isinstance(value, np.ndarray):
            arrays.append(np.ascontiguousarray(value, "<f4"))
            return {"$array": value.shape, "at": sum(array.nbytes for array in arrays[:-1])}
        if isinstance(value, events.Event):
            return value.kind, value.text
        if isinstance(value, dict):
            return {name: plain(item) for name, item in value.items()}
        if isinstance(value, list | tuple):
            return [*map(plain, value)]
        value = value.item() if isinstance(value, np.generic) else value
        return None if isinstance(value, float) and not math.isfinite(value) else value

    text = json.dumps(plain(answer)).encode()
    text += b" " * (-len(text) % 4)
    parts: list[bytes | memoryview] = [
        len(text).to_bytes(4, "little"),
        text,
        *(array.data for array in arrays if array.size),
    ]
    return Response(b"".join(parts), status, media_type="application/octet-stream")


def cause(error: Exception) -> str:
    """Return an error as the page shows it. One that we did not foresee also goes to the terminal, in full."""
    if isinstance(error, click.ClickException):
        return error.format_message()
    if isinstance(error, (*messages.EXPECTED, OutsideError)):
        return str(error) or type(error).__name__
    logging.getLogger("uvicorn.error").error("unexpected error", exc_info=error)
    return f"{type(error).__name__}: {error}"


def reply(handler: Handler, body: bytes) -> Response:
    """Answer a request, with the notes and warnings that came up. Bad settings are an answer too, and no failure."""
    with events.collected() as heard:
        try:
            if not isinstance(request := json.loads(body or b"{}"), dict):
                raise TypeError("a request must be a JSON object")
            return _packed(handler(request) | {"messages": heard})
        except Exception as error:
            return _packed({"error": cause(error), "messages": heard}, 403 if isinstance(error, OutsideError) else 200)
