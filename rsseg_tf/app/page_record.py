"""What `label` keeps in a run's record, and which file has the strokes of its image."""

from itertools import count
from pathlib import Path
from typing import Any
from uuid import uuid4

from pydantic import Field

from rsseg_tf.errors import InputError
from rsseg_tf.raster.classes import Colour
from rsseg_tf.support.config import Section, validate
from rsseg_tf.support.console import note
from rsseg_tf.teaching.folder import RECORD, TaughtRun
from rsseg_tf.teaching.provenance import picture_digest
from rsseg_tf.teaching.session import FewShotSession
from rsseg_tf.vector.writing.geopackage import COMPANIONS

OWN_FILE = "samples.gpkg"


class PageClass(Section):
    id: str
    name: str
    color: Colour


class CheckRecord(Section):
    file: str = Field(pattern=r"^check(_\d+)?\.gpkg$")
    points: int  # how many were asked for last
    names: dict[str, str]  # what its answers call each class, by the class's id


class PageRecord(Section):
    id: str  # of this work, which a browser files its unsaved edits under
    image: dict[str, Any]  # that the strokes were painted on
    strokes: str = OWN_FILE  # from the run folder
    classes: tuple[PageClass, ...] = ()
    checks: tuple[CheckRecord, ...] = ()
    silence: tuple[str, ...] = ()  # the codes of the stops that were answered on the page


def page_of(run: TaughtRun) -> PageRecord:
    return validate(PageRecord, run.last["page"], run.path / RECORD)


def begin_page(
    run: TaughtRun, few_shot: FewShotSession, given: Path | None, overwrite: bool
) -> Path:
    """Return the file for the strokes. Those of another image are never taken for this one's."""
    grid, image = few_shot.reader.native, dict[str, Any](run.image)
    if is_plain := not grid.is_georeferenced:
        image["picture"] = picture_digest(few_shot.scene)
    page = page_of(run) if run.last.get("page") else None
    if page and any(image.get(key) != value for key, value in page.image.items()):
        earlier = run.path / page.strokes
        is_given = bool(given and given.resolve() == earlier.resolve())
        if is_given and (is_plain or "picture" in page.image):
            raise InputError(f"{given}: has the strokes of another picture; name another file")
        if not (overwrite or is_given):
            raise InputError(
                f"{run.path}: was painted on another image; pass --overwrite to begin anew, which "
                "sets those strokes aside, or choose another --out"
            )
        if not (given and given.resolve() == (run.path / OWN_FILE).resolve()):
            _set_aside(run.path / OWN_FILE)
        page = None
    page = page or PageRecord(id=uuid4().hex, image=image)
    file = given or run.path / page.strokes
    if not (given or file.exists() or page.strokes == OWN_FILE):
        raise InputError(
            f"{file}: had this run's strokes, and is gone; name its new place with --samples"
        )
    whole, folder = file.resolve(), run.path.resolve()
    place = whole.relative_to(folder) if whole.is_relative_to(folder) else whole
    answers = {"silence": ()} if overwrite else {}  # they may be about another model
    run.record(page=page.model_dump() | {"image": image, "strokes": str(place)} | answers)
    return file


def _set_aside(file: Path) -> None:
    if not file.exists():
        return
    names = (file.with_stem(f"{file.stem}_{number}") for number in count(1))
    aside = next(name for name in names if not name.exists())
    for suffix in (*COMPANIONS, ""):
        if Path(f"{file}{suffix}").exists():
            Path(f"{file}{suffix}").rename(f"{aside}{suffix}")
    note(f"{aside}: keeps the strokes of the earlier image; --samples would use them on this one")
