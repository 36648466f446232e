"""Colours for classes that have none: by what their names mean, or else easy to tell apart."""

import colorsys
import math
import re
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, count

Rgb = tuple[int, int, int]

_SHADES = {
    r"water|sea|ocean|lake|river|pond|pool|canal|stream|flood\w*": (
        "#1F78D1", "#7CC4F0", "#123F8C",
    ),
    r"tree|forest|wood(land)?|canopy|mangrove|orchard|palm": ("#1B7837", "#0B4A22", "#4F9A6B"),
    r"\w*vegetation|veg|grass(land)?|meadow|lawn|shrub|bush|park|pasture|rangeland": (
        "#8FD16A", "#5DA83A", "#C7EBA8",
    ),
    r"crop(land)?|field|farm(land)?|agricultur\w+": ("#C9D44A", "#98A02B"),
    r"building|roof|house|urban|built|settlement": ("#D7301F", "#F4845F", "#8E1B12"),
    r"road|street|paved|pavement|asphalt|impervious|parking|concrete": ("#555560", "#8C8C99"),
    r"bare|barren|soil|sand|dirt|earth|ground|land|desert|beach|rock": ("#D2B07A", "#97683A"),
    r"snow|ice|cloud": ("#F4F8FB",),
    r"background|other|clutter|unlabell?ed|unknown|rest": ("#C8C8C8",),
}  # fmt: skip
# Okabe and Ito's colours, and then some of Paul Tol's, which colour-blind people tell apart.
_DISTINCT = (
    "#E69F00", "#CC79A7", "#56B4E9", "#009E73", "#F0E442", "#0072B2", "#D55E00", "#332288",
    "#882255", "#44AA99", "#999933", "#AA4499",
)  # fmt: skip
_TOO_NEAR = 70  # in RGB, of such a colour to one that a name has chosen


def to_rgb(colour: str) -> Rgb:
    red, green, blue = bytes.fromhex(colour[1:])
    return red, green, blue


def to_hex(rgb: tuple[int, ...]) -> str:
    return "#" + bytes(rgb[:3]).hex().upper()


def _by_meaning(name: str) -> Sequence[str]:
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    if words[:1] in (["no"], ["not"], ["non"]):
        words = ["other"]
    elif words[-1:] == ["land"] and len(words) > 1:  # forest land is forest
        words.pop()
    for word in reversed(words):  # the last word is the thing: a tree house is a house
        for pattern, shades in _SHADES.items():
            if re.fullmatch(f"({pattern})(e?s)?", word):
                return shades
    return ()


def _any_hues() -> Iterator[str]:
    for index in count():  # steps of the golden ratio keep any number of hues apart
        rgb = colorsys.hsv_to_rgb(index * 0.618034 % 1, 0.75, 0.9 - index % 3 / 10)
        yield to_hex(tuple(round(part * 255) for part in rgb))


def colours_for(names: Sequence[str], taken: Collection[str] = ()) -> list[str]:
    """Return a colour for each name. All differ, also from those that are `taken`."""
    used, chosen = set(taken), dict[int, str]()
    for index, name in enumerate(names):
        if free := [shade for shade in _by_meaning(name) if shade not in used]:
            used.add(chosen.setdefault(index, free[0]))
    clear = [
        own for own in _DISTINCT if all(math.dist(to_rgb(own), to_rgb(c)) > _TOO_NEAR for c in used)
    ]
    spare = (colour for colour in chain(clear, _DISTINCT, _any_hues()) if colour not in used)
    for index in (index for index in range(len(names)) if index not in chosen):
        used.add(chosen.setdefault(index, next(spare)))
    return [chosen[index] for index in range(len(names))]
