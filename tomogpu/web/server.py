"""The server: its routes, and a socket that only this machine can reach."""

import secrets
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path

try:
    import uvicorn
    from starlette.applications import Starlette
except ImportError as error:
    raise ImportError("tomogpu ui needs the extra `ui`; install it with `pip install starlette uvicorn`") from error
from functools import partial

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from tomogpu.web import scan, settings, volume
from tomogpu.web.experiment import ExperimentPage
from tomogpu.web.folder import Folder
from tomogpu.web.guard import Guard
from tomogpu.web.replies import Handler, reply
from tomogpu.web.runs import RunPage

_STATIC = Path(__file__).absolute().with_name("static")
_USUAL_PORT = 8765


def _application(folder: Folder, token: str) -> Starlette:
    trials = scan.ScanPage(folder)
    runs = RunPage(folder)
    experiment = ExperimentPage(folder)
    handlers: dict[str, Handler] = {
        "list": folder.listing,
        "form": settings.form,
        "scan/describe": partial(trials.in_turn, scan.describe),
        "scan/frames": partial(trials.in_turn, scan.stored),
        "scan/slice": partial(trials.in_turn, scan.one_slice),
        "scan/command": partial(settings.command, folder),
        "recipe/save": partial(settings.save, folder),
        "recipe/load": partial(settings.load, folder),
        "run/start": runs.start,
        "run/status": runs.status,
        "run/cancel": runs.cancel,
        "run/resume": runs.resume,
        "volume/describe": partial(volume.describe, folder),
        "volume/slice": partial(volume.one_slice, folder),
        "volume/lines": partial(volume.lines, folder),
        "experiment/choices": experiment.choices,
        "experiment/start": experiment.start,
        "experiment/status": experiment.status,
        "experiment/stop": experiment.stop,
    }

    def index(request: Request) -> Response:
        return HTMLResponse((_STATIC / "index.html").read_text("utf-8").replace("ASSETS/", f"/assets/{token}/"))

    async def api(request: Request) -> Response:
        if (handler := handlers.get(request.path_params["name"])) is None:
            return PlainTextResponse("Not Found", 404)
        return await run_in_threadpool(reply, handler, await request.body())

    @asynccontextmanager
    async def lifespan(app: Starlette) -> AsyncIterator[None]:
        yield
        runs.close()
        experiment.stop({})

    routes = [Route("/", index), Route("/api/{name:path}", api, methods=["POST"])]
    return Starlette(routes=[*routes, Mount(f"/assets/{token}", StaticFiles(directory=_STATIC))], lifespan=lifespan)


def _listening(port: int | None) -> socket.socket:
    try:
        return socket.create_server(("127.0.0.1", _USUAL_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return _listening(0)
        raise OSError(f"cannot listen on port {port}: it is in use or not allowed; pass another --port") from error


def serve(root: Path, port: int | None, announce: Callable[[str], None]) -> None:
    """Serve a folder until the process is interrupted. `announce` gets the address once it can be opened."""
    folder, token = Folder(root), secrets.token_urlsafe(24)
    with _listening(port) as listener:
        # Else a small answer waits 40 ms for the browser to acknowledge its headers.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        folder.enter()
        port = listener.getsockname()[1]
        app = Guard(_application(folder, token), port, token)
        config = uvicorn.Config(app, log_level="warning", ws="none", proxy_headers=False, timeout_graceful_shutdown=2)
        announce(f"http://127.0.0.1:{port}/?token={token}")
        uvicorn.Server(config).run([listener])
