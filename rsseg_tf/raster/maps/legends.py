"""A class table's names and colours, in the forms that QGIS and other GIS programs read."""

import re
from collections.abc import Iterable, Mapping, Sequence
from xml.etree.ElementTree import Element, ParseError, SubElement, fromstring, tostring

from rsseg_tf.raster.class_colours import Rgb
from rsseg_tf.raster.classes import ClassTable, to_hex

# The name, GDAL's type (integer or text) and GDAL's use of each column of an attribute table.
_COLUMNS = (("Value", 0, 5), ("Class", 2, 2), ("Red", 0, 6), ("Green", 0, 7), ("Blue", 0, 8))
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_OUTLINE = {"outline_color": "35,35,35,255", "outline_width": "0.15"}
_RGB = re.compile(r"(\d{1,3}),(\d{1,3}),(\d{1,3})")


def _xml_safe(name: str) -> str:
    """Change only what XML cannot hold. Joiners and marks of direction are part of a name."""
    return _NOT_XML.sub(" ", name)


def _attribute_table(table: ClassTable) -> Element:
    rows = Element("GDALRasterAttributeTable", tableType="thematic")
    for index, column in enumerate(_COLUMNS):
        field = SubElement(rows, "FieldDefn", index=str(index))
        for key, value in zip(("Name", "Type", "Usage"), column, strict=True):
            SubElement(field, key).text = str(value)
    for index, (name, rgb) in enumerate(zip(table.names, table.palette, strict=True)):
        row = SubElement(rows, "Row", index=str(index))
        for value in (index, _xml_safe(name), *rgb):
            SubElement(row, "F").text = str(value)
    return rows


def attribute_table(table: ClassTable) -> str:
    """Return a map's raster attribute table, as GDAL's XML."""
    return tostring(_attribute_table(table), "unicode")


def raster_legend(table: ClassTable) -> str:
    """Return a map's .aux.xml, the only place where GDAL before 3.12 finds its class names."""
    root = Element("PAMDataset")
    band = SubElement(root, "PAMRasterBand", band="1")
    categories = SubElement(band, "CategoryNames")
    for name in table.names:
        SubElement(categories, "Category").text = _xml_safe(name)
    band.append(_attribute_table(table))
    return tostring(root, "unicode") + "\n"


def _symbol(parent: Element, name: str, kind: str, look: Mapping[str, str]) -> None:
    symbol = SubElement(parent, "symbol", name=name, type=kind, alpha="1")
    layer = SubElement(symbol, "layer", {"class": f"Simple{kind.title()}", "enabled": "1"})
    _options(layer, look)


def _options(parent: Element, values: Mapping[str, str]) -> None:
    options = SubElement(parent, "Option", type="Map")
    for name, value in values.items():
        SubElement(options, "Option", name=name, value=value, type="QString")


def _by_class(
    root: Element, table: ClassTable, indices: Iterable[int], field: str | None, kind: str = "fill"
) -> None:
    """Colour by the class names in `field`, or without one by `class_index`."""
    renderer = SubElement(
        root, "renderer-v2", type="categorizedSymbol", attr=field or "class_index"
    )
    categories, symbols = SubElement(renderer, "categories"), SubElement(renderer, "symbols")
    for index in indices:
        key, label = str(index), _xml_safe(table.names[index])
        value = label if field else key
        SubElement(categories, "category", value=value, symbol=key, label=label, render="true")
        colour = ",".join(map(str, (*table.palette[index], 255)))
        look = {"color": colour} | _OUTLINE
        marker = {"name": "circle", "size": "2"} if kind == "marker" else {}
        _symbol(symbols, key, kind, look | marker)


def polygon_style(table: ClassTable, indices: Iterable[int], field: str | None = None) -> str:
    """Return a QGIS style that fills polygons by their `class_index`, or by a name in `field`."""
    root = Element("qgis", version="3.22", styleCategories="Symbology")
    _by_class(root, table, indices, field)
    return tostring(root, "unicode")


def point_style(table: ClassTable, indices: Iterable[int]) -> str:
    """Return a QGIS style that marks points in the colour of their `class_index`."""
    root = Element("qgis", version="3.22", styleCategories="Symbology")
    _by_class(root, table, indices, None, "marker")
    return tostring(root, "unicode")


def style_colours(style: str) -> dict[str, str]:
    """Return the fill of each class in a `polygon_style`, also after QGIS has saved it again."""
    try:
        root = fromstring(style)
    except ParseError:
        return {}
    fills = {}
    for symbol in root.iterfind("renderer-v2/symbols/symbol"):
        option = symbol.find("layer/Option/Option[@name='color']")
        if option is not None and (rgb := re.match(_RGB, option.get("value", ""))):
            fills[symbol.get("name")] = to_hex(tuple(min(255, int(own)) for own in rgb.groups()))
    categories = root.iterfind("renderer-v2/categories/category")
    return {c.get("label", ""): fills[key] for c in categories if (key := c.get("symbol")) in fills}


def _labels(root: Element, field: str, placement: dict[str, str]) -> None:
    settings = SubElement(SubElement(root, "labeling", type="simple"), "settings")
    text = SubElement(settings, "text-style", fieldName=field, fontSize="10", textColor="0,0,0,255")
    SubElement(text, "text-buffer", bufferDraw="1", bufferSize="1", bufferColor="255,255,255,255")
    SubElement(settings, "placement", placement)


def graduated_style(
    field: str, steps: Mapping[float, str], rgb: Rgb, without: str, label: str
) -> str:
    """Return a QGIS style that shades polygons by a number, and shows their field `label`.

    `steps` are rising upper limits with their legends, and `without` is the legend for no number.
    """
    root = Element("qgis", version="3.22", styleCategories="Symbology|Labeling", labelsEnabled="1")
    renderer = SubElement(root, "renderer-v2", type="RuleRenderer")
    rules, symbols = SubElement(renderer, "rules", key="all"), SubElement(renderer, "symbols")
    name = '"' + _xml_safe(field).replace('"', '""') + '"'
    shade = [own * min(1, 450 / max(1, sum(rgb))) for own in rgb]  # a pale one would not show
    looks, above = [], ""
    for rank, (limit, legend) in enumerate(steps.items(), 1):
        colour = ",".join(str(round(255 + (own - 255) * rank / len(steps))) for own in shade)
        looks.append((f"{above}{name} <= {limit!r}", legend, {"color": f"{colour},255"}))
        above = f"{name} > {limit!r} AND "
    looks.append((f"{name} IS NULL", without, {"color": "130,130,130,255", "style": "b_diagonal"}))
    for index, (test, legend, look) in enumerate(looks):
        key = str(index)
        SubElement(rules, "rule", key=key, symbol=key, filter=test, label=_xml_safe(legend))
        _symbol(symbols, key, "fill", look | _OUTLINE)
    _labels(root, label, {"placement": "4"})
    return tostring(root, "unicode")


def ring_style(label: str, choices: Sequence[str] = ()) -> str:
    """Return a QGIS style for places to look at: rings, which hide nothing, with the field `label`.

    `choices` become a list from which the field `class` is filled in.
    """
    root = Element(
        "qgis", version="3.22", styleCategories="Symbology|Labeling|Forms|Fields", labelsEnabled="1"
    )
    symbols = SubElement(SubElement(root, "renderer-v2", type="singleSymbol"), "symbols")
    ring = {"name": "circle", "size": "5", "color": "0,0,0,0", "outline_width": "0.7"}
    _symbol(symbols, "0", "marker", ring | {"outline_color": "255,0,255,255"})
    _labels(root, label, {"placement": "0", "dist": "3", "distUnits": "MM"})
    if choices:
        field = SubElement(SubElement(root, "fieldConfiguration"), "field", name="class")
        config = SubElement(SubElement(field, "editWidget", type="ValueMap"), "config")
        entries = SubElement(
            SubElement(config, "Option", type="Map"), "Option", name="map", type="List"
        )
        for name in map(_xml_safe, choices):
            _options(entries, {name: name})
    return tostring(root, "unicode")
