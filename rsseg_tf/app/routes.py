"""The page's files, and what it can ask of the desk."""

import json
import math
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, Response
from starlette.routing import Mount, Route
from xstatic.pkg import leaflet

from rsseg_tf.app import requests
from rsseg_tf.app.desk import Desk
from rsseg_tf.app.image_tiles import NotYet
from rsseg_tf.app.results import DOWNLOADS
from rsseg_tf.app.task import explained
from rsseg_tf.errors import InputError
from rsseg_tf.raster.grids.boxes import Box
from rsseg_tf.support.config import Section, validate

PAGE = Path(__file__).with_name("page")
_TYPES = {".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
LONGEST_WAIT, POLL_SECONDS = 1.0, 0.02  # for the state to change


def _route(method: str, path: str, schema: type[Section], work: Callable[[Any], Any]) -> Route:
    """`work` runs on a thread, and returns a response or what JSON can hold."""

    async def endpoint(request: Request) -> Response:
        try:
            try:
                given = await request.json() if method == "POST" else dict(request.query_params)
            except (ValueError, RecursionError):
                raise InputError("the request is not JSON") from None
            result = await run_in_threadpool(work, validate(schema, given, "the request"))
        except Exception as error:
            return _json({"error": explained(error)}, 400 if isinstance(error, InputError) else 500)
        return result if isinstance(result, Response) else _json(result)

    return Route(path, endpoint, methods=[method])


def _json(data: Any, status: int = 200) -> Response:
    """In ASCII, which also holds a file name that is no valid text."""
    return Response(json.dumps(data), status, media_type="application/json")


def _file(path: Path) -> Route:
    kind = _TYPES[path.suffix]
    return Route(f"/{path.name}", lambda _: FileResponse(path, media_type=kind))


def _state(desk: Desk, since: str) -> dict[str, Any]:
    end = time.monotonic() + LONGEST_WAIT
    while True:
        state = desk.state()
        if (tag := f"{zlib.crc32(repr(state).encode()):x}") != since or time.monotonic() > end:
            return state | {"tag": tag}
        time.sleep(POLL_SECONDS)


def _tile(desk: Desk, own: requests.Tile) -> Response:
    try:
        bands = (own.red, own.green, own.blue)
        content, kind = desk.tiles.encoded(bands, own.level, own.row, own.column)
    except NotYet:
        return Response(status_code=202)
    return Response(content, media_type=kind)


def _overlay(desk: Desk, own: requests.Sight) -> Response:
    view = Box(*map(math.floor, (own.top, own.left)), *map(math.ceil, (own.bottom, own.right)))
    picture, is_whole = desk.overlay(view, own.doubt)
    if picture is None:
        return Response(status_code=204)
    about = json.dumps({"bounds": picture.bounds, "whole": is_whole})
    return Response(picture.png, media_type="image/png", headers={"x-overlay": about})


def _download(desk: Desk, kind: str) -> Route:
    def send(_: object) -> Response:
        return FileResponse(path := desk.results.file(kind), filename=path.name)

    return _route("GET", f"/download/{kind}", requests.Nothing, send)


def application(desk: Desk, token: str) -> Starlette:
    """Only the files that are listed here are served; no path comes from a request."""
    r, classes, check = requests, desk.classes, desk.check
    asked: dict[str, tuple[type[Section], Callable[[Any], Any]]] = {
        "about": (r.Nothing, lambda _: desk.about()),
        "state": (r.Since, lambda own: _state(desk, own.tag)),
        "strokes": (r.Nothing, lambda _: desk.strokes()),
        "tile": (r.Tile, lambda own: _tile(desk, own)),
        "overlay": (r.Sight, lambda own: _overlay(desk, own)),
        "suggestions": (r.Nothing, lambda _: desk.suggestions()),
        "check/scores": (r.Nothing, lambda _: check.scores()),
    }
    told: dict[str, tuple[type[Section], Callable[[Any], Any]]] = {
        "paint": (r.Stroke, lambda own: desk.paint(own.name, own.points, own.radius)),
        "take-back": (r.Edit, lambda own: desk.samples.take_back(own.edit)),
        "classes/add": (r.Named, lambda own: desk.add_class(own.name)),
        "classes/rename": (r.Renaming, lambda own: desk.rename_class(own.name, own.new)),
        "classes/recolour": (
            r.Recolouring,
            lambda o: classes.recolour(classes.known(o.name), o.color),
        ),
        "classes/remove": (r.Named, lambda own: desk.remove_class(own.name)),
        "map": (r.Nothing, lambda _: desk.map_everything()),
        "cancel": (r.Nothing, lambda _: desk.results.cancel()),
        "check/points": (r.Points, lambda own: check.points(own.count)),
        "check/answer": (r.Verdict, lambda own: check.answer(own.file, own.point, own.name)),
    }
    files = [path for path in PAGE.iterdir() if path.suffix in _TYPES]
    files += [Path(leaflet.BASE_DIR, name) for name in ("leaflet.js", "leaflet.css")]
    inside = [
        *(_route("GET", f"/{name}", *own) for name, own in asked.items()),
        *(_route("POST", f"/{name}", *own) for name, own in told.items()),
        *(_download(desk, kind) for kind in DOWNLOADS),
        *map(_file, files),
    ]
    page = (PAGE / "index.html").read_text("utf-8").replace("{{ token }}", token)
    return Starlette(
        routes=[Route("/", lambda _: HTMLResponse(page)), Mount(f"/{token}", routes=inside)]
    )
