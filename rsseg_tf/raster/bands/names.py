"""What the name of a band means, however a camera or a program spells it."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

_SPELLINGS = {
    "red": "r rot rouge rojo rosso rood vermelho",
    "green": "g grün gruen grun vert verde groen",
    "blue": "b blau bleu azul blu blauw",
    "nir": "n ir infrared nearinfrared nearir nir1 infrarot nahesinfrarot pir procheinfrarouge",
    "rededge": "re reg",
    "coastal": "coastalaerosol coastalblue aerosol",
    "yellow": "",
    "pan": "panchromatic panchro",
    "swir1": "swir16 shortwaveinfrared1",
    "swir2": "swir22 shortwaveinfrared2",
    "thermal": "lwir tir thermalinfrared",
    "alpha": "mask datamask",
}
_MEANINGS = {word: name for name, words in _SPELLINGS.items() for word in (name, *words.split())}
_SENTINEL_2 = {"1": "coastal", "2": "blue", "3": "green", "4": "red", "5": "rededge", "8": "nir"}
_SENTINEL_2 |= {"11": "swir1", "12": "swir2"}
_NANOMETRES = {
    "blue": range(450, 516),
    "green": range(520, 591),
    "red": range(620, 691),
    "rededge": range(695, 751),
    "nir": range(780, 901),
}
_WAVELENGTH = re.compile(r"\b(\d+(?:\.\d+)?) ?(nm|nanomet|[u\u03bc]m|micromet)(ers|res)?\b")
_FILLERS = ("band", "channel", "reflectance", "surface", "toa", "sr", "nm")
_NUMBERED = re.compile(r"(gdal)?(band|b|layer|channel|c)?(number)?\d*")
# Layers that describe a product's pixels, and measure no ground: Sentinel-2's, Landsat's, Planet's.
_QUALITY = re.compile(
    r"(s[rt] )?(b?qa|msk|quality)( .*)?|aot|wvp|scl|cld|snw|fmask|udm( \d)?"
    r"|clear|snow|shadow|cloud( mask| probability)?|haze (light|heavy)|confidence"
)


def _words(name: str) -> list[str]:
    return re.findall(r"\d+|[^\W\d_]+", name.casefold())


def meanings(names: Sequence[str | None]) -> list[str | None]:
    """Return the usual name, such as "nir", of each of an image's bands; None where unknown."""
    numbers = [re.match(r"b0?(\d{1,2}a?)\b", (name or "").casefold()) for name in names]
    stated = [match[1] for match in numbers if match]
    # B1, B2, B3 may just count the bands. Any other series is taken for Sentinel-2's.
    counting = set(stated) == {str(number + 1) for number in range(len(stated))}
    found = [
        _SENTINEL_2.get(match[1]) if match and not counting else _meaning(name or "")
        for name, match in zip(names, numbers, strict=True)
    ]
    # Of two blues, only one that is called just that is *the* blue.
    counts = Counter(found)
    plain = Counter("".join(_words(name or "")) for name in names)
    return [
        meaning
        if counts[meaning] == 1 or ("".join(_words(name or "")) == meaning and plain[meaning] == 1)
        else None
        for name, meaning in zip(names, found, strict=True)
    ]


@lru_cache(1024)
def _meaning(name: str) -> str | None:
    words = [word for word in _words(name) if word not in _FILLERS]
    letters = "".join(word for word in words if not word.isdecimal())
    if "".join(words) in _MEANINGS:
        return _MEANINGS["".join(words)]
    if len(letters) > 1 and letters in _MEANINGS:  # "Band 4 (NIR)", "Red-668"
        return _MEANINGS[letters]
    if wavelength := _WAVELENGTH.search(name.casefold()):
        length = int(float(wavelength[1]) * (1 if wavelength[2][0] == "n" else 1000))
        return next((n for n, span in _NANOMETRES.items() if length in span), None)
    return None


def is_quality(name: str | None) -> bool:
    return bool(_QUALITY.fullmatch(" ".join(_words((name or "").split(",")[0]))))


def merely_count(names: Sequence[str | None]) -> bool:
    """Whether names are one word with 1, 2, 3 and so on, as R calls bands after their file."""
    stems = {(name or "").removesuffix(str(number)) for number, name in enumerate(names, 1)}
    return len(names) > 1 and len(stems) == 1 and _words(stems.pop())[-1:] != ["b"]


def own_name(name: str | None) -> str | None:
    """Return a name in a form to compare, unless it merely numbers its band."""
    text = "".join(_words((name or "").split(",")[0]))
    return None if _NUMBERED.fullmatch(text) else text


def identities(names: Sequence[str | None]) -> list[str | None]:
    """Return what identifies each band: its meaning, or else its own name if that is unique."""
    found = [
        meaning or _sentinel_name(name) or own_name(name)
        for name, meaning in zip(names, meanings(names), strict=True)
    ]
    return [name if found.count(name) == 1 else None for name in found]


def _sentinel_name(name: str | None) -> str | None:
    """Return "b6" for those bands of Sentinel-2 that have no usual name."""
    match = re.match(r"b0?([679]|10|8a)\b", (name or "").casefold())
    return match and f"b{match[1]}"


def find_names(wanted: Sequence[str], offered: Sequence[str]) -> list[int | None]:
    """Return where each wanted name is among the offered: as typed, or else by its meaning."""
    keys = identities(offered)
    return [
        offered.index(name) if name in offered else keys.index(key) if key and key in keys else None
        for name, key in zip(wanted, identities(wanted), strict=True)
    ]
