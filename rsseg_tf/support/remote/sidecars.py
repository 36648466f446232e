"""The files that belong to another and lie beside it. A server may not list them."""

from pathlib import PurePosixPath

_BY_SUFFIX = {
    ".shp": (".shx", ".dbf", ".prj", ".cpg"),
    ".tab": (".dat", ".map", ".id"),
    ".mif": (".mid",),
    ".gml": (".xsd",),
}
_PICTURES = (".png", ".jpg", ".jpeg", ".jp2", ".bmp", ".gif", ".webp", ".tif", ".tiff")
_WITH_HEADER = (".img", ".dat", ".bsq", ".bil", ".bip", ".asc")


def sidecar_names(name: str, head: bytes) -> list[str]:
    """Return the names to look for beside a file that begins with `head`."""
    if b"LAYOUT=IFDS_BEFORE_DATA" in head[:1024]:  # a COG, which holds all that belongs to it
        return []
    path = PurePosixPath(name)
    suffix, added = path.suffix.lower(), tuple[str, ...]()
    others: tuple[str, ...] = _BY_SUFFIX.get(suffix, ())
    if suffix in _PICTURES:
        others, added = (f".{suffix[1]}{suffix[-1]}w", ".wld", ".RPB"), (".aux.xml", ".msk", ".ovr")
    elif suffix in _WITH_HEADER:
        others, added = (".hdr", ".prj"), (".aux.xml", ".hdr")
    spelt = (own.upper() if path.suffix.isupper() else own for own in others)
    return [*(path.stem + own for own in spelt), *(name + own for own in added)]
