"""Synthetic points, laid out as other programs write them."""

import json
import zipfile
from xml.sax.saxutils import escape

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.crs import CRS
from rasterio.warp import transform

from rsseg_tf import InputError
from rsseg_tf.support.console import report_findings
from rsseg_tf.vector.shapes.annotations import read_annotations
from rsseg_tf.vector.shapes.layers import Layer
from tests.labelling import GRID

PIXELS = np.array([(5.5 + 4 * n, 3.5 + 7 * n % 40) for n in range(12)])
NAMES = ["roof", "pré", "water"] * 4
EAST, NORTH = GRID.to_ground(PIXELS).T.tolist()
LON, LAT = transform("EPSG:32633", "EPSG:4326", EAST, NORTH)
WEB = transform("EPSG:32633", "EPSG:3857", EAST, NORTH)
NEXT_ZONE = transform("EPSG:32633", "EPSG:32632", EAST, NORTH)
ROWS = [
    {"i": i + 1, "c": c, "code": i % 3 + 1, "who": "ab"[i // 7], "lon": LON[i], "lat": LAT[i]}
    | {"e": EAST[i], "n": NORTH[i], "wx": WEB[0][i], "wy": WEB[1][i]}
    | {"zx": NEXT_ZONE[0][i], "zy": NEXT_ZONE[1][i], "other": NAMES[i - (i < 3)]}
    for i, c in enumerate(NAMES)
]


def lines(form):
    return "".join(form.format(**row) + "\n" for row in ROWS)


def kml(*folders):
    body = "".join(f"<Folder><name>{name}</name>{marks}</Folder>" for name, marks in folders)
    return f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{body}</Document></kml>'


def placemark(inside):
    point = "<Point><coordinates>{lon},{lat},0</coordinates></Point>"
    return f"<Placemark>{inside}{point}</Placemark>"


def gpx(inside, more=""):
    marks = lines(f'<wpt lon="{{lon}}" lat="{{lat}}"><ele>4{{i}}.25</ele>{inside}</wpt>')
    return f'<gpx version="1.1" xmlns="http://www.topografix.com/GPX/1/1">{marks}{more}</gpx>'


def read(file, **options):
    annotations = read_annotations(file, GRID, file.with_name("image.tif"), **options)
    report_findings(annotations.notes)
    return annotations


def assert_all_points(annotations):
    assert annotations.names == NAMES
    assert shapely.get_coordinates(annotations.shapes) == pytest.approx(PIXELS, abs=1e-2)


TRACK = '<trkpt lon="{lon}" lat="{lat}"/>'
READ = {
    "swapped.csv": "lon,lat,class\n" + lines("{lat},{lon},{c}"),
    "geodetic axes.csv": "Nr;X;Y;Klasse\n" + lines("{i};{n};{e};{c}").replace(".", ","),
    "german.csv": "Punkt;Höhe;Hochwert;Rechtswert;Nutzung\n"
    + lines("P{i};4{i}.5;{n};{e};{c}").replace(".", ","),
    "both systems.csv": "Breite,Länge,Ost,Nord,Art\n" + lines("{lat},{lon},{e},{n},{c}"),
    "chinese.csv": "编号,经度,纬度,类别\n" + lines("{i},{lon},{lat},{c}"),
    "collect earth.csv": "id,location_srs,location_x,location_y,operator,land_use,actively_saved\n"
    + lines("{i},EPSG:4326,{lon},{lat},ann,{c},true"),
    "kobo.csv": '"start";"cover";"place";"_place_latitude";"_place_longitude";"_uuid"\n'
    + lines('"2024-05-0{code}T10:{i}";"{c}";"{lat} {lon} 0 4";"{lat}";"{lon}";"f3-{i}a"'),
    "arcgis online.csv": "OBJECTID,Classname,Classvalue,x,y\n" + lines("{i},{c},{code},{wx},{wy}"),
    "earth engine.csv": "system:index,landcover,.geo\n"
    + lines('{i}_0,{c},"{{""type"":""Point"",""coordinates"":[{lon},{lat}]}}"'),
    "geopandas.csv": ",cover,geometry\n" + lines("{i},{c},POINT Z ({e} {n} 3)"),
    "my maps.csv": "WKT,name,description\n" + lines('"POINT ({lon} {lat})",Point {i},{c}'),
    "observer.csv": "x,y,team,kind\n" + lines("{e},{n},{who},{c}"),
    "numbered labels.csv": "x,y,label,cover\n" + lines("{e},{n},P{i},{c}"),
    "agreeing.csv": "x,y,class,reference\n" + lines("{e},{n},{c},{c}"),
    "hemispheres.csv": "Latitude,Longitude,class\n" + lines("{lat} N,E{lon}°,{c}"),
    "garmin.gpx": gpx(
        "<name>{c}</name><sym>Flag</sym><type>user</type>",
        f"<trk><name>Walk</name><trkseg>{lines(TRACK)}</trkseg></trk>",
    ),
    "comments.gpx": gpx("<time>2024-05-01T10:00:00Z</time><name>00{i}</name><cmt>{c}</cmt>"),
    "names.kml": kml(("Places", lines(placemark("<name>{c}</name>")))),
    "descriptions.kml": kml(
        (
            "Places",
            lines(placemark("<name>Untitled Placemark</name><description>{c}</description>")),
        )
    ),
}


@pytest.mark.parametrize("name", READ)
def test_values_show_the_coordinates_and_the_class(name, tmp_path):
    (file := tmp_path / name).write_text(READ[name], encoding="utf-8")
    assert_all_points(read(file))


STOPPED = {
    "two answers.csv": (
        "x,y,class,checked\n" + lines("{e},{n},{c},{other}"),
        "'class' .*'checked'",
    ),
    "two themes.csv": ("x,y,cover,site\n" + lines("{e},{n},{c},{who}"), "'cover' .*'site'"),
    "fix type.csv": ("x,y,type,cover\n" + lines("{e},{n},{who},{c}"), "'type' .*'cover'"),
    "two places.csv": (
        "a,b,c,d,class\n" + lines("{e},{n},500003.5,5799990.5,{c}"),
        "x from 'a' and y from 'b', or x from 'a' and y from 'd'",
    ),
    "next zone.csv": ("E,N,class\n" + lines("{zx},{zy},{c}"), "none of its 12 shape"),
    "no fix.csv": ("B,L,class\n" + lines("{lat},{lon},{c}") + ",,roof\n", "line 14: .* no coord"),
    "numbered.gpx": (gpx("<name>{c} {i}</name>"), "a class of its own"),
    "days.kml": (
        kml(*((f"Day {day}", lines(placemark("<name>{c}</name>"))) for day in (1, 2))),
        "its layers .* or be in 'Name'",
    ),
    "old.xls": ("", "save it as .xlsx"),
    "no workbook.xlsx": ("<OGRVRTDataSource/>", "not a whole zip file"),
    "text.gml": ("no layer", r"not a vector file that opens \([^<]*\)$"),
}


@pytest.mark.parametrize("name", STOPPED)
def test_what_is_in_doubt_stops(name, tmp_path):
    (file := tmp_path / name).write_text(STOPPED[name][0], encoding="utf-8")
    with pytest.raises(InputError, match=f"{name}.*{STOPPED[name][1]}"):
        read(file)


def test_degrees_minutes_and_seconds_and_missing_classes(tmp_path):
    rows = ["70°30'W;33° 15,6' S;NA", "W 70°30'36\";-33°15'36.0'';roof"]
    (file := tmp_path / "a.csv").write_text("\n".join(["lon;lat;class", *rows]), encoding="utf-8")
    found = Layer(file).read("class")
    expected = np.array([(-70.5, -33.26), (-70.51, -33.26)])
    assert shapely.get_coordinates(found.shapes) == pytest.approx(expected)
    assert found.values == ["", "roof"]


def test_a_named_field_ends_the_doubt(tmp_path):
    (file := tmp_path / "a.csv").write_text(STOPPED["two themes.csv"][0], encoding="utf-8")
    assert_all_points(read(file, field="cover"))


def test_a_table_is_in_the_crs_of_its_prj_file(tmp_path):
    (file := tmp_path / "a.csv").write_text("WKT,class\n" + lines("POINT ({zx} {zy}),{c}"), "utf-8")
    file.with_suffix(".prj").write_text(CRS.from_epsg(32632).to_wkt())
    assert_all_points(read(file))


def test_folders_of_numbered_placemarks_are_classes(tmp_path):
    marks = lines(placemark("<name>{c} {i}</name>")).splitlines()
    folders = [(name, "".join(marks[start::3])) for start, name in enumerate(NAMES[:3])]
    (file := tmp_path / "a.kml").write_text(kml(*folders), encoding="utf-8")
    assert read(file).names == [name for name in NAMES[:3] for _ in range(4)]


def workbook(path, **sheets):
    """Write the parts of an Excel file, with rows that may be empty or short."""
    main = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'
    office = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"

    def cell(place, value):
        if isinstance(value, str):
            return f'<c r="{place}" t="inlineStr"><is><t>{escape(value)}</t></is></c>'
        return f'<c r="{place}"><f>{value}+0</f><v>{value}</v></c>'

    with zipfile.ZipFile(path, "w") as archive:
        listed = related = ""
        for number, (name, rows) in enumerate(sheets.items(), 1):
            listed += f'<sheet name="{name}" sheetId="{number}" r:id="r{number}"/>'
            related += f'<Relationship Id="r{number}" Type="{office}/worksheet" '
            related += f'Target="worksheets/s{number}.xml"/>'
            data = "".join(
                f'<row r="{line}">'
                + "".join(cell(f"{c}{line}", v) for c, v in zip("BCDEFG", row, strict=False))
                + "</row>"
                for line, row in enumerate(rows, 1)
                if row
            )
            sheet = f"<worksheet {main}><sheetData>{data}</sheetData></worksheet>"
            archive.writestr(f"xl/worksheets/s{number}.xml", sheet)
        kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.worksheet+xml"
        archive.writestr("[Content_Types].xml", f'<Types><Override ContentType="{kind}"/></Types>')
        book = f'<workbook {main} xmlns:r="{office}"><sheets>{listed}</sheets></workbook>'
        archive.writestr("xl/workbook.xml", book)
        archive.writestr("xl/_rels/workbook.xml.rels", f"<Relationships>{related}</Relationships>")
    return path


def test_a_workbook_with_a_title_formulas_and_a_legend(tmp_path):
    rows = [[row["i"], row["lat"], str(row["lon"]).replace(".", ","), row["c"]] for row in ROWS]
    file = workbook(
        tmp_path / "a.xlsx",
        Legend=[["code", "name"], [1, "roof"]],
        Empty=[],
        Survey=[["Field day"], [], ["No", "Breite", "Länge", "Nutzung"], *rows],
    )
    assert_all_points(annotations := read(file))
    assert annotations.ids == [str(line) for line in range(4, 16)]


def test_sheets_are_joined(tmp_path):
    header, rows = ["Latitude", "Longitude", "Class"], list(zip(LAT, LON, NAMES, strict=True))
    file = workbook(tmp_path / "a.xlsx", May=[header, *rows[:6]], June=[header, *rows[6:]])
    assert_all_points(read(file))


def test_esri_json_with_a_code_beside_each_name(tmp_path):
    features = [
        {
            "attributes": {"LC": r["code"], "LC_TXT": r["c"]},
            "geometry": {"x": r["wx"], "y": r["wy"]},
        }
        for r in ROWS
    ]
    types = {"LC": "Integer", "LC_TXT": "String"}
    layer = {"geometryType": "esriGeometryPoint", "spatialReference": {"wkid": 3857}}
    layer["fields"] = [{"name": name, "type": f"esriFieldType{own}"} for name, own in types.items()]
    (file := tmp_path / "a.json").write_text(json.dumps(layer | {"features": features}))
    assert_all_points(read(file))


@settings(max_examples=25, derandomize=True)
@given(
    st.sampled_from([("lon", "lat"), ("e", "n"), ("wx", "wy")]).flatmap(
        lambda pair: st.permutations([*pair, "i", "c", "code"])
    ),
    st.sampled_from([",.", ";,", "\t,", "|."]),
)
def test_neither_the_names_nor_the_order_of_columns_matter(tmp_path_factory, keys, marks):
    separator, decimal = marks
    text = separator.join("ABCDE") + "\n" + lines(separator.join(f"{{{key}}}" for key in keys))
    file = tmp_path_factory.mktemp("table") / "a.csv"
    file.write_text(text.replace(".", decimal), encoding="utf-8")
    assert_all_points(read(file))
