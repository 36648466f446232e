"""The fields that may hold a class, and those by which we know our own layers again."""

# In the order in which they are looked for. The Semi-Automatic Classification Plugin keeps the
# class in the first, and a name for each sample in `class_name`.
CLASS_NAME_FIELDS = (
    "macroclass_name", "class", "class_name", "classname", "label", "kind", "type", "category",
)  # fmt: skip
CLASS_ID_FIELDS = ("class_id", "code", "classvalue")
FIELDS, OBJECT_FIELDS = ("class", "class_index", "area"), ("confidence", "scene")
POINT_FIELDS = ("class", "class_index", *OBJECT_FIELDS)
DRAWN_FROM = "drawn_from"  # of a check point: which map's classes were its strata


def is_ours(fields: list[str]) -> bool:
    """Whether a layer has the fields of our polygons or points, and none of its user's."""
    return tuple(fields) in (FIELDS, FIELDS + OBJECT_FIELDS, POINT_FIELDS)
