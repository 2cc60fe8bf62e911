"""Puts the service together, and runs it."""

import socket
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import plotly
import uvicorn
from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, JSONResponse
from fastapi.security import HTTPBearer
from fastapi.staticfiles import StaticFiles
from fastapi_offline import FastAPIOffline

from sweepax.errors import InputError
from sweepax.running.backends import Options
from sweepax.service import routes
from sweepax.service.child import GRACE
from sweepax.service.guards import Guards
from sweepax.service.job_queue import JobQueue
from sweepax.service.jobs import Unknown
from sweepax.service.locks import lock_folder, make_private
from sweepax.service.messages import Refusal
from sweepax.service.settings import Settings, address_of, is_loopback, keep_token

_PAGE = Path(__file__).parent / "page"
_PLOTLY = Path(plotly.__file__).parent / "package_data" / "plotly.min.js"


def serve(settings: Settings, host: str, port: int) -> None:
    with listening(settings, host, port) as listener:
        lock = lock_folder(settings.data)
        make_private(settings.data)
        server = Server(JobQueue(settings, lock), listener)
        server.announce(f"serving {settings.data}")
        server.run([listener])


def listening(settings: Settings, host: str, port: int) -> socket.socket:
    Options(settings.backend, settings.workers)  # refused now, and not for each sweep
    if settings.token and not all("!" <= letter <= "~" for letter in settings.token):
        raise InputError("--token: use ASCII letters, digits and punctuation, with no spaces")
    if not settings.token and not is_loopback(host):
        raise InputError(f"--host {host}: other machines could reach it, so drop --no-token")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        raise InputError(f"can't listen on {host}, port {port}: {error.strerror}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


class Server(uvicorn.Server):
    def __init__(
        self,
        queue: JobQueue,
        listener: socket.socket,
        takes_specs: bool = True,
        ended: Callable[[], object] = object,
    ) -> None:
        """`ended` is called last. After it, uvicorn lets a signal end the process."""
        options: dict[str, Any] = {"ws": "none", "timeout_graceful_shutdown": GRACE}
        super().__init__(uvicorn.Config(_app(queue, takes_specs), log_level="warning", **options))
        self._queue, self._ended, place = queue, ended, listener.getsockname()[:2]
        # A token that was given is the user's own secret, and is neither printed nor written.
        made = queue.settings.token if queue.settings.token_made else None
        self._token_file = keep_token(place[0], place[1], made)
        self.address = address_of(*place) + f"/?token={made}" * bool(made)

    def announce(self, doing: str) -> None:
        print(f"sweepax is {doing} at {self.address}", file=sys.stderr, flush=True)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._queue.closing = True  # ends the streams of events, which uvicorn would wait for
        with suppress(OSError):  # while the port is still this server's
            self._token_file.unlink()
        await super().shutdown(sockets)
        self._ended()


def _app(queue: JobQueue, takes_specs: bool) -> FastAPI:
    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        queue.runner.start()
        yield
        queue.runner.close()

    app = FastAPIOffline(
        title="sweepax",
        version=version("sweepax"),
        summary="Submit, watch and fetch parameter sweeps.",
        lifespan=lifespan,
        redoc_url=None,
        static_url="/docs-assets",
        swagger_ui_parameters={"validatorUrl": None},
    )
    app.state.queue = queue
    token = [Depends(HTTPBearer(auto_error=False))]  # for the docs: `Guards` checks it
    routers = [routes.router, routes.results, routes.explorer]
    for router in [routes.specs] * takes_specs + routers:
        refusals: dict[int | str, Any] = {"4XX": {"model": Refusal, "description": "Refused"}}
        app.include_router(router, prefix="/api/v1", dependencies=token, responses=refusals)
    app.get("/", include_in_schema=False)(lambda: FileResponse(_PAGE / "index.html"))
    app.get("/page/plotly.min.js", include_in_schema=False)(lambda: FileResponse(_PLOTLY))
    app.mount("/page", StaticFiles(directory=_PAGE))
    for kind in (InputError, RequestValidationError, Unknown):
        app.add_exception_handler(kind, _refusal)
    app.add_middleware(Guards, queue.settings)
    return app


async def _refusal(_: Request, error: Exception) -> Response:
    detail = str(error)
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        detail = f"{first['loc'][:2][-1]}: {first['msg']}"
    return JSONResponse({"detail": detail}, 404 if isinstance(error, Unknown) else 422)
