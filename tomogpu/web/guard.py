"""What every request must pass: the server's own Host and Origin, its token, and a limit on its size."""

import secrets

from starlette.requests import Request
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

LARGEST_REQUEST = 2**20
_HEADERS = {
    "content-security-policy": "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "referrer-policy": "no-referrer",
    "x-content-type-options": "nosniff",
    "cache-control": "no-store",
}


class Guard:
    """The token is in no cookie, as a browser would send that to every other server on this machine."""

    def __init__(self, app: ASGIApp, port: int, token: str) -> None:
        self._app, self._token = app, token.encode()
        self._hosts = {f"{name}:{port}".removesuffix(":80") for name in ("127.0.0.1", "localhost")}

    def _refusal(self, request: Request) -> str | None:
        hosts = request.headers.getlist("host")
        if len(hosts) != 1 or hosts[0] not in self._hosts:
            return "Refused: this server answers only at its own address. With ssh -L, use the same port at both ends."
        if any(origin != f"http://{hosts[0]}" for origin in request.headers.getlist("origin")):
            return "Refused: the request comes from another site."
        # The page's scripts import each other by relative paths, so those hold the token.
        in_path = request.scope["path"].removeprefix("/assets/").split("/")[0]
        offered = request.query_params.get("token") or request.headers.get("x-token") or in_path
        if not secrets.compare_digest(offered.encode(errors="replace"), self._token):
            return "Refused: open the address that tomogpu ui printed, with its token."
        return None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Refuse a request, or hand it on with its whole body."""
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        request, body = Request(scope, receive), bytearray()
        if refusal := self._refusal(request):
            return await PlainTextResponse(refusal, 403, _HEADERS)(scope, receive, send)
        async for part in request.stream():
            body += part
            if len(body) > LARGEST_REQUEST:
                refusal = f"Refused: a request may have {LARGEST_REQUEST} bytes."
                return await PlainTextResponse(refusal, 413, _HEADERS)(scope, receive, send)
        unread: list[Message] = [{"type": "http.request", "body": bytes(body)}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        async def with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *((k.encode(), v.encode()) for k, v in _HEADERS.items())]
            await send(message)

        return await self._app(scope, replay, with_headers)
