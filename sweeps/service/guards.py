"""Checks every request, and adds the headers that keep a browser from misreading an answer."""

import hmac
from asyncio import CancelledError
from urllib.parse import urlsplit

from fastapi import HTTPException
from fastapi.responses import JSONResponse
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sweepax.running.units import size_in_words
from sweepax.service.settings import Settings, is_loopback

# They hold no data. Every other path is guarded.
_PAGES = ("/", "/docs", "/openapi.json")
_ASSETS = ("/page/", "/docs-assets/")
_POLICY = "default-src 'self'; img-src 'self' blob: data:; frame-ancestors 'none'; base-uri 'none'"
# Plotly adds its rules to a style element that is empty. This is the digest of no text.
_EMPTY_STYLE = "; style-src 'self' 'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='"
_INLINE = "; script-src 'self' 'unsafe-inline'; style-src 'self' 'unsafe-inline'"  # for Swagger UI
_HEADERS = {
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class Guards:
    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self._app, self._token, self._most = app, settings.token, settings.limits.body

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        received, answered = 0, False

        async def counted() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            self._check_size(received)
            return message

        async def marked(message: Message) -> None:
            nonlocal answered
            if message["type"] == "http.response.start":
                answered = True
                policy = _POLICY + {"/": _EMPTY_STYLE, "/docs": _INLINE}.get(scope["path"], "")
                MutableHeaders(scope=message).update(_HEADERS | {"Content-Security-Policy": policy})
            await send(message)

        try:
            self._check(scope["path"], Headers(scope=scope))
        except HTTPException as error:
            refusal = JSONResponse({"detail": error.detail}, error.status_code, error.headers)
            return await refusal(scope, receive, marked)
        try:
            await self._app(scope, counted, marked)
        except CancelledError:  # by uvicorn as it stops, which would print a traceback
            if not answered:
                refusal = JSONResponse({"detail": "the service is stopping"}, 503)
                await refusal(scope, receive, marked)

    def _check(self, path: str, headers: Headers) -> None:
        # Another site can point its own name at 127.0.0.1, and so pass for this origin.
        if not self._token and not is_loopback(_host(headers.get("host", ""))):
            raise HTTPException(403, "without a token, this service answers only as localhost")
        if path in _PAGES or path.startswith(_ASSETS):
            return
        if _is_foreign(headers):
            raise HTTPException(403, "pages of other origins can't use this service")
        scheme, _, given = headers.get("authorization", "").partition(" ")
        if self._token and not (
            scheme.lower() == "bearer"
            and hmac.compare_digest(given.strip().encode(), self._token.encode())
        ):
            reason = "the token is wrong" if given else "this service needs a token"
            raise HTTPException(401, reason, {"WWW-Authenticate": "Bearer"})
        if (length := headers.get("content-length", "")).isdecimal():
            self._check_size(int(length))

    def _check_size(self, size: int) -> None:
        if size > self._most:
            limit = size_in_words(self._most)
            raise HTTPException(413, f"the request is over this service's limit of {limit}")


def _host(address: str) -> str:
    try:
        return urlsplit(f"//{address}").hostname or ""
    except ValueError:
        return ""


def _is_foreign(headers: Headers) -> bool:
    """Browsers say where a request comes from, in one of two ways. Other clients don't."""
    if site := headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    origin = headers.get("origin")
    return origin is not None and origin.partition("://")[2] != headers.get("host")
