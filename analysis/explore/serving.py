"""Serve the page to this computer alone. Solara imports this module by name, and shows its ``Page``."""

import logging
import os
import socket
import threading
import warnings
import webbrowser
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import solara
import uvicorn
from solara.server import settings
from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.middleware import Middleware
from starlette.responses import PlainTextResponse
from starlette.routing import Mount
from starlette.staticfiles import StaticFiles
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.websockets import WebSocketClose

from ibm.errors import InputError
from ibm.model.block import warm_up
from ibm.spec.scenario import Scenario

from .page import Explorer

LOOPBACK, USUAL_PORT = "127.0.0.1", 8765

_served: list[Scenario] = []


@solara.component
def Page() -> None:
    Explorer(_served[0])


def serve(scenario: Scenario, port: int | None, browser: bool) -> None:
    with _listen(port) as listener, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Cookies with samesite=none")  # advice for public sites
        warm_up(scenario, record=["fish"])
        _served[:] = [scenario]
        application = _application(f"http://{LOOPBACK}:{listener.getsockname()[1]}/", browser)
        config = uvicorn.Config(application, log_level="error", loop="asyncio", timeout_graceful_shutdown=2)
        uvicorn.Server(config).run([listener])


def _listen(port: int | None) -> socket.socket:
    try:
        return socket.create_server((LOOPBACK, USUAL_PORT if port is None else port))
    except OSError as error:
        if port is None:
            return _listen(0)
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(f"port {port}: cannot listen here: {reason}; choose another, or leave it out") from None


def _application(address: str, browser: bool) -> Starlette:
    settings.main.mode, settings.theme.show_banner, settings.theme.title = "production", False, "fish-ibm"
    settings.kernel.cull_timeout = "10m"  # a lost tab keeps its fish this long
    solara.settings.assets.proxy = True
    from solara.server import app, starlette

    if "__default__" not in app.apps:
        app.apps["__default__"] = app.AppScript(__name__)

    @asynccontextmanager
    async def lifespan(application: Starlette) -> AsyncIterator[None]:
        async with starlette.app.router.lifespan_context(application):
            logging.getLogger("ibm").warning("The explorer is at %s (Ctrl+C stops it)", address)
            if browser:
                threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
            yield

    # Solara's own route would download whatever is not installed.
    assets = Mount("/_solara/cdn", StaticFiles(directory=settings.assets.proxy_cache_dir))
    return Starlette(routes=[assets, *starlette.routes], middleware=[Middleware(OwnPageOnly)], lifespan=lifespan)


class OwnPageOnly:
    """Any site that is open in the browser can address loopback, so its requests are told apart by their headers."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        answer = self._app
        if scope["type"] != "lifespan":
            headers = Headers(scope=scope)
            host = headers.get("host", "")
            own = f"http://{host}"
            if host.partition(":")[0] not in (LOOPBACK, "localhost") or headers.get("origin", own) != own:
                refusal = PlainTextResponse("The explorer answers only its own page.", 403)
                answer = refusal if scope["type"] == "http" else WebSocketClose()
        await answer(scope, receive, send)
