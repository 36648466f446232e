"""The fields of the layers that we write, by which we also know them again."""

FIELDS, OBJECT_FIELDS = ("class", "class_index", "area"), ("confidence", "scene")
DRAWN_FROM = "drawn_from"  # of a check point: which map's classes were its strata


def is_ours(fields: list[str]) -> bool:
    """Whether a layer has the fields of our polygons, and none that its user has added."""
    return tuple(fields) in (FIELDS, FIELDS + OBJECT_FIELDS)
