"""The page on localhost. Solara's server imports `page` from here."""

import contextlib
import os
import socket
import threading
import warnings
import webbrowser
from typing import Any

from ibm.model.errors import InputError
from ibm.model.schema import Model

HOST, PORT = "127.0.0.1", 8765
page: Any = None


def _listening(port: int | None) -> socket.socket:
    for each in (PORT, 0) if port is None else (port,):
        with contextlib.suppress(OSError):
            return socket.create_server((HOST, each))
    raise InputError("--port", f"{port} is taken, or not allowed. Choose another, or leave the option out.")


def serve(name: str, model: Model, port: int | None, browser: bool) -> None:
    global page
    os.environ |= {"SOLARA_APP": f"{__name__}:page", "SOLARA_MODE": "production"}
    os.environ |= {"SOLARA_TELEMETRY_MIXPANEL_ENABLE": "false", "SOLARA_THEME_SHOW_BANNER": "false"}
    warnings.filterwarnings("ignore", "Cookies with samesite")  # about pages inside other sites
    with _listening(port) as listener:
        import uvicorn

        from ecolimit.visual.page import Choice, Page

        page = Page(Choice.of(name, model))
        from solara.server.starlette import app

        address = f"http://{HOST}:{listener.getsockname()[1]}"
        print(f"Watching at {address}. Ctrl-C stops it.", flush=True)
        if browser:
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
        with contextlib.suppress(KeyboardInterrupt):
            uvicorn.Server(uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=1)).run([listener])
