"""The page's files, and what it can ask of the session."""

import json
import time
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request
from starlette.responses import FileResponse, HTMLResponse, Response
from starlette.routing import Mount, Route
from xstatic.pkg import leaflet

from rsseg_tf.app import requests
from rsseg_tf.app.image_tiles import TileNotReady
from rsseg_tf.app.page_state import page_state
from rsseg_tf.app.requests import Refused
from rsseg_tf.app.results import DOWNLOADS
from rsseg_tf.app.session import LabellingSession
from rsseg_tf.app.task import explained
from rsseg_tf.app.wording import Wording
from rsseg_tf.errors import InputError
from rsseg_tf.support.config import Section, validate

PAGE = Path(__file__).with_name("page")
_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
LONGEST_WAIT, POLL_SECONDS = 1.0, 0.02  # for the state to change
Handlers = dict[str, tuple[type[Section], Callable[[Any], Any]]]


def _route(
    method: str, path: str, schema: type[Section], work: Callable[[Any], Any], worded: Wording
) -> Route:
    """`work` runs on a thread, and returns a response or what JSON can hold.

    The status 400 refuses a request for good. After 503, the same request may yet succeed.
    """

    async def endpoint(request: Request) -> Response:
        try:
            given = await request.json() if method == "POST" else dict(request.query_params)
            given = validate(schema, given, "the request")
        except (ValueError, RecursionError) as error:
            cause = str(error) if isinstance(error, InputError) else "the request is not JSON"
            return _json({"error": cause}, 400)
        except ClientDisconnect:
            return Response(status_code=503)
        try:
            result = await run_in_threadpool(work, given)
        except Exception as error:
            status = 400 if isinstance(error, Refused) else 503
            return _json({"error": worded(explained(error))}, status)
        return result if isinstance(result, Response) else _json(result)

    return Route(path, endpoint, methods=[method])


def _json(data: Any, status: int = 200) -> Response:
    """In ASCII, which also holds a file name that is no valid text."""
    return Response(json.dumps(data), status, media_type="application/json")


def _file(path: Path) -> Route:
    kind = _TYPES[path.suffix]
    return Route(f"/{path.name}", lambda _: FileResponse(path, media_type=kind))


def _state(session: LabellingSession, since: str) -> dict[str, Any]:
    end = time.monotonic() + LONGEST_WAIT
    while True:
        state = page_state(session)
        if (tag := f"{zlib.crc32(repr(state).encode()):x}") != since or time.monotonic() > end:
            return state | {"tag": tag}
        time.sleep(POLL_SECONDS)


def _tile(session: LabellingSession, own: requests.TileRequest) -> Response:
    try:
        bands = (own.red, own.green, own.blue)
        content, kind = session.tiles.encoded(bands, own.level, own.row, own.column)
    except TileNotReady:
        return Response(status_code=202)
    return Response(content, media_type=kind)


def _overlay(session: LabellingSession, own: requests.Viewport) -> Response:
    picture, is_whole = session.overlay(own.box, own.doubt)
    if picture is None:
        return Response(status_code=204)
    about = json.dumps({"bounds": picture.bounds, "whole": is_whole})
    return Response(picture.png, media_type="image/png", headers={"x-overlay": about})


def _download(session: LabellingSession, kind: str) -> Route:
    def send(_: object) -> Response:
        return FileResponse(path := session.results.file(kind), filename=path.name)

    return _route("GET", f"/download/{kind}", requests.Nothing, send, session.worded)


def application(session: LabellingSession, token: str) -> Starlette:
    """Only the files that are listed here are served; no path comes from a request."""
    r, classes, check = requests, session.classes, session.check
    editor, tool = session.editor, session.tool
    asked: Handlers = {
        "about": (r.Nothing, lambda _: session.about()),
        "state": (r.Since, lambda own: _state(session, own.tag)),
        "strokes": (r.After, lambda own: session.strokes(own.serial)),
        "tile": (r.TileRequest, lambda own: _tile(session, own)),
        "overlay": (r.Viewport, lambda own: _overlay(session, own)),
        "suggestions": (r.Nothing, lambda _: session.suggestions()),
        "objects": (r.Bounds, lambda own: session.objects(own.box)),
        "questions": (r.Questions, lambda own: session.questions(own.count, own.at_once)),
        "check/scores": (r.OfCheck, lambda own: check.scores(own.file)),
    }
    edits: Handlers = {
        "paint": (r.Stroke, editor.paint),
        "shapes": (r.Shapes, editor.add_shapes),
        "shapes/remove": (r.OfShape, editor.remove_shape),
        "undo": (r.Undoing, editor.undo),
        "classes/add": (r.ClassNaming, lambda own: classes.add(own.class_id, own.name).name),
        "classes/rename": (r.ClassNaming, editor.rename_class),
        "classes/recolour": (r.Recolouring, lambda o: classes.change(o.class_id, color=o.color)),
        "classes/remove": (r.OfClass, editor.remove_class),
        "classes/objects": (r.Marking, editor.mark_class),
        "check/answer": (r.Verdict, lambda own: check.answer(own.file, own.point, own.class_id)),
    }
    told: Handlers = {
        "map": (r.Nothing, lambda _: session.map_everything()),
        "outline": (r.Gesture, tool.outline),
        "outline/ahead": (r.Aim, tool.want),
        "outline/again": (r.Nothing, lambda _: tool.try_again()),
        "silence": (r.OfStop, lambda own: session.silence(own.code)),
        "cancel": (r.Nothing, lambda _: session.results.cancel()),
        "check/points": (r.Count, lambda own: check.points(own.count)),
    }
    told |= {name: (schema, partial(session.once, edit)) for name, (schema, edit) in edits.items()}
    files = [path for path in PAGE.iterdir() if path.suffix in _TYPES]
    files += [Path(leaflet.BASE_DIR, name) for name in ("leaflet.js", "leaflet.css")]
    inside = [
        *(_route("GET", f"/{name}", *own, session.worded) for name, own in asked.items()),
        *(_route("POST", f"/{name}", *own, session.worded) for name, own in told.items()),
        *(_download(session, kind) for kind in DOWNLOADS),
        *map(_file, files),
    ]
    page = (PAGE / "index.html").read_text("utf-8").replace("{{ token }}", token)
    return Starlette(
        routes=[Route("/", lambda _: HTMLResponse(page)), Mount(f"/{token}", routes=inside)]
    )
