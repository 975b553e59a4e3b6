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
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import HTMLResponse, PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from tomogpu.web import settings
from tomogpu.web.experiment import ExperimentPage
from tomogpu.web.folder import Folder
from tomogpu.web.guard import Guard
from tomogpu.web.replies import Handler, reply
from tomogpu.web.runs import RunPage
from tomogpu.web.scan import ScanPage
from tomogpu.web.volume import VolumePage

_STATIC = Path(__file__).absolute().with_name("static")
_USUAL_PORT = 8765


def _application(folder: Folder, token: str, runs: RunPage, experiment: ExperimentPage) -> Starlette:
    scan, recipes, volume = ScanPage(folder), settings.Recipes(folder), VolumePage(folder)
    handlers: dict[str, Handler] = {"list": folder.listing, "form": settings.form}
    for page, methods in {
        "scan": (scan.describe, scan.frames, scan.slice, scan.command),
        "recipe": (recipes.save, recipes.load),
        "run": (runs.start, runs.status, runs.cancel, runs.resume),
        "volume": (volume.describe, volume.slice, volume.lines),
        "experiment": (experiment.choices, experiment.start, experiment.status, experiment.stop),
    }.items():
        handlers |= {f"{page}/{method.__name__}": method for method in methods}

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
        app, port = _application(folder, token, RunPage(folder), ExperimentPage(folder)), listener.getsockname()[1]
        config = uvicorn.Config(
            Guard(app, port, token), log_level="warning", ws="none", proxy_headers=False, timeout_graceful_shutdown=2
        )
        announce(f"http://127.0.0.1:{port}/?token={token}")
        uvicorn.Server(config).run([listener])
