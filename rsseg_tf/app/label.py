"""`label`: serve the page for one image until Ctrl+C."""

import secrets
import socket
import threading
import webbrowser
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from contextvars import copy_context
from pathlib import Path
from typing import Unpack

import uvicorn

from rsseg_tf.app.guard import Guard
from rsseg_tf.app.routes import application
from rsseg_tf.app.session import LabellingSession
from rsseg_tf.errors import InputError, RunError
from rsseg_tf.support.console import note
from rsseg_tf.support.findings.finding import keeping_findings
from rsseg_tf.support.keywords import spelt_out
from rsseg_tf.support.outputs import StrPath, as_path
from rsseg_tf.support.signals import caught_signals
from rsseg_tf.teaching.session import FewShotOptions

HOST, USUAL_PORT = "127.0.0.1", 8765


@spelt_out
def label(
    image: StrPath | Sequence[StrPath],
    out: StrPath,
    *,
    samples: StrPath | None = None,
    port: int | None = None,
    browser: bool = True,
    **options: Unpack[FewShotOptions],
) -> Path:
    """Serve a page on which to paint and outline on `image`, until Ctrl+C; return the run folder.

    The page's URL is printed, and with `browser` opened. A `port` of 0 takes a free one. The
    strokes are kept in the GeoPackage `samples`, by default `samples.gpkg` in the folder `out`, and
    the same call continues with them. The other arguments are those of `teach`.
    """
    folder, token = as_path(out), secrets.token_hex(24)
    with ExitStack() as stack:
        listener = stack.enter_context(_listen(port))
        log = stack.enter_context(keeping_findings(options["silence"]))
        given = as_path(samples) if samples else None
        session = LabellingSession(stack, image, options, folder, given, log)
        address = f"http://{HOST}:{listener.getsockname()[1]}/?token={token}"
        _serve(Guard(application(session, token), token), listener, address, browser)
        file = session.samples.path
        note(f"stopping; the strokes are in {file}, and the same command continues")
    return folder


def _listen(port: int | None) -> socket.socket:
    if port is None:
        with suppress(OSError):
            return socket.create_server((HOST, USUAL_PORT))
    try:
        return socket.create_server((HOST, port or 0))
    except (OSError, OverflowError) as error:
        raise InputError(
            f"--port {port} cannot be used ({error}); --port 0 takes a free one"
        ) from None


def _serve(app: Guard, listener: socket.socket, address: str, browser: bool) -> None:
    """On a thread of its own, as a notebook's main thread has an event loop already."""
    # The log of requests would hold the token.
    config = uvicorn.Config(
        app, ws="none", lifespan="off", log_level="warning", access_log=False, log_config=None,
        server_header=False, proxy_headers=False, timeout_graceful_shutdown=5,
    )  # fmt: skip
    server = uvicorn.Server(config)
    thread = threading.Thread(target=copy_context().run, args=(server.run, [listener]), daemon=True)
    with caught_signals() as caught:
        thread.start()
        print(address, flush=True)
        note("open this address in a browser; Ctrl+C ends the server")
        if browser:
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
        while thread.is_alive():
            server.should_exit = bool(caught)
            thread.join(0.1)
    if not caught:
        raise RunError("the page's server has stopped by itself")
