"""Deciding which of an image's bands are the ones that a dataset or a model names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from rsseg_tf.errors import InputError, listing
from rsseg_tf.raster.bands.names import find_names, identities, is_quality, meanings, merely_count
from rsseg_tf.support.findings.finding import Finding

RGB = ["red", "green", "blue"]
LATER = "_later"  # ends the names of the bands of a second date
WAY_OUT = "name its bands in order with --bands, or with `bands:` on its scene"


@dataclass(frozen=True)
class Band:
    """What a file says about one of its bands."""

    description: str | None = None
    tag: str | None = None  # its colour interpretation
    default_tag: bool = False  # writers tag any first three bands as red, green and blue
    alpha: bool = False


@dataclass(frozen=True)
class BandNaming:
    """Which bands must be found in a file, and what to go by beside its own names."""

    needed: tuple[str, ...] = ()  # what will do if no whole layout is there
    stated: tuple[str, ...] | None = None  # the user's names, which overrule the file's
    by_position: bool = False  # if the file's names do not serve: with a stop, not an error


@dataclass(frozen=True)
class BandChoice:
    names: list[str]
    picks: list[int]
    notes: list[Finding] = field(default_factory=list)


def measurements(bands: Sequence[Band]) -> list[int]:
    """Return where the bands are that are no quality layers, unless there are no others."""
    found = [index for index, band in enumerate(bands) if not is_quality(band.description)]
    return found or list(range(len(bands)))


def file_names(bands: Sequence[Band]) -> list[str | None]:
    """Return what identifies each band: its description, or else its colour tag."""
    described = [band.description for band in bands]
    tags = [None if band.default_tag else band.tag for band in bands]
    found = [
        meaning or tag or own
        for meaning, tag, own in zip(
            meanings(described), meanings(tags), identities(described), strict=True
        )
    ]
    return [name if found.count(name) == 1 else None for name in found]


def choose_bands(
    source: str, bands: Sequence[Band], layouts: Sequence[Sequence[str]], naming: BandNaming
) -> BandChoice:
    """Find one of `layouts` among `bands`: by name where the file has names, else by position."""
    data = [index for index, band in enumerate(bands) if not band.alpha]
    measured = [index for index in measurements(bands) if index in data]
    counts = {len(own): own for own in (measured, list(range(len(bands))), data)}
    options = [list(names) for names in (*layouts, naming.needed) if names]
    if naming.stated is not None:
        return _as_stated(source, naming.stated, counts, options)
    if not options:
        return BandChoice([f"band{number + 1}" for number in range(len(data))], data)
    names = _of_their_dates(file_names(bands), data, options[0])
    placed = [
        (list(n), places) for count, places in counts.items() for n in layouts if len(n) == count
    ]
    choice = _by_name(names, options) or _by_name_and_position(names, placed)
    if choice is None and placed and naming.by_position:
        choice = BandChoice(*placed[0])
    if choice is None:
        choice = _by_any_tag(source, bands, names, options, bool(placed))
    if wrong := [
        f"band {pick + 1} is read as {name}, although the file calls it {names[pick]}"
        for name, meaning, pick in zip(
            choice.names, meanings(choice.names), choice.picks, strict=True
        )
        if meaning and meanings(names)[pick] not in (None, meaning)
    ]:
        choice.notes.append(
            Finding("band-guess", f"{wrong[0]}; if the file is right, {WAY_OUT}", file=source)
        )
    elif strange := _strange_names(bands, names, choice):
        choice.notes.append(Finding("band-guess", f"{strange}; if not, {WAY_OUT}", file=source))
    elif choice.picks not in (list(range(len(choice.picks))), data, measured):
        taken = (f"{n} from band {p + 1}" for n, p in zip(choice.names, choice.picks, strict=True))
        choice.notes.append(
            Finding("band-order", f"by its own names, taking {listing(taken, 16)}", file=source)
        )
    return choice


def _of_their_dates(
    names: list[str | None], data: list[int], layout: list[str]
) -> list[str | None]:
    """Where only the later of two files names its bands, its red is `red_later` and not `red`."""
    dated = [own for own in layout if own.endswith(LATER)]
    earlier = identities([own.removesuffix(LATER) for own in dated])
    later = dict(zip(earlier, identities(dated), strict=True))
    if any(key and key in names for key in later.values()):
        return names
    second = data[len(data) // 2 :]
    return [later.get(own, own) if own and at in second else own for at, own in enumerate(names)]


def _strange_names(bands: Sequence[Band], told: list[str | None], choice: BandChoice) -> str | None:
    """Say which bands are taken for others than they are called, by names unknown to us."""
    taken = zip(choice.names, identities(choice.names), choice.picks, strict=True)
    pairs = [
        (bands[pick].description, name)
        for name, key, pick in taken
        if told[pick] not in (None, key) and key
    ]
    if not pairs or merely_count([band.description for band in bands if not band.alpha]):
        return None
    is_landsat = all(re.fullmatch(r"(?i)(sr|toa)_?b\d", own or "") for own, _ in pairs)
    hint = " (on Landsat 8 and 9, B2 to B5 are blue, green, red and nir)" if is_landsat else ""
    return f"by position, it is assumed that {listing(f'{a} is {b}' for a, b in pairs)}{hint}"


def _as_stated(
    source: str, stated: Sequence[str], counts: dict[int, list[int]], options: list[list[str]]
) -> BandChoice:
    if len(stated) not in counts or len(set(stated)) < len(stated):
        raise InputError(
            f"{source}: has {max(counts)} band(s), each of which needs a name of its own; "
            f"got {listing(stated, 16)}"
        )
    for names in options or [list(stated)]:
        found = [index for index in find_names(names, stated) if index is not None]
        if len(found) == len(names):
            return BandChoice(names, [counts[len(stated)][index] for index in found])
    raise InputError(
        f"{source}: its bands are said to be {listing(stated, 16)}, "
        f"but {listing(options[-1], 16)} are needed"
    )


def _by_name(names: list[str | None], options: list[list[str]]) -> BandChoice | None:
    for wanted in options:
        if all(key and key in names for key in identities(wanted)):
            return BandChoice(wanted, [names.index(key) for key in identities(wanted)])
    return None


def _by_name_and_position(
    names: list[str | None], placed: list[tuple[list[str], list[int]]]
) -> BandChoice | None:
    """Give the bands that the file does not name the places that are left, in their order."""
    known = meanings(names)
    for wanted, places in placed:
        named = [names.index(key) if key and key in names else None for key in identities(wanted)]
        left = iter(place for place in places if place not in named)
        picks = [next(left) if pick is None else pick for pick in named]
        pairs = zip(meanings(wanted), picks, strict=True)
        if not any(meaning and known[pick] not in (None, meaning) for meaning, pick in pairs):
            return BandChoice(wanted, picks)
    return None


def _by_any_tag(
    source: str,
    bands: Sequence[Band],
    names: list[str | None],
    options: list[list[str]],
    fits: bool,
) -> BandChoice:
    """Go by default tags where they overrule nothing, as no layout has this many bands."""
    tagged = [
        name or tag for name, tag in zip(names, meanings([b.tag for b in bands]), strict=True)
    ]
    if not fits and (choice := _by_name(tagged, options)):
        choice.notes.append(
            Finding(
                "band-order",
                f"has more bands than are needed, and {listing(choice.names)} are taken "
                f"by its colour tags; if those are wrong, {WAY_OUT}",
                file=source,
            )
        )
        return choice
    own = f" ({listing((name or '?' for name in names), 16)})" if any(names) else ""
    wanted = " or ".join(dict.fromkeys(f"{len(n)} ({listing(n, 16)})" for n in options))
    raise InputError(
        f"{source}: has {len(bands)} band(s){own}, but {wanted} are expected; "
        f"if it has those, {WAY_OUT}"
    )
