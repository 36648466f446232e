"""Text files open with the right letters, however they were saved and however short they are."""

import json

import pytest

from rsseg_tf.errors import InputError
from rsseg_tf.support.config import read_yaml
from rsseg_tf.support.findings.finding import Stop
from rsseg_tf.support.text_files import code_page_findings, read_decoded, read_text
from rsseg_tf.vector.shapes.annotation_files import read_annotation_file
from rsseg_tf.vector.shapes.layers import Layer, recoded

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "cp1252"]
NAME = "cœur d'îlot"
CVAT = (
    '<?xml version="1.0" encoding="utf-8"?><annotations><image name="a.png">'
    f'<polygon label="{NAME}" points="0,0;4,0;4,4"/></image></annotations>'
)
SHAPE = {"label": NAME, "shape_type": "polygon", "points": [[0, 0], [4, 0], [4, 4]]}


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_short_files(encoding, tmp_path):
    for text in ("", "a", "é", "90°\n", "baño", "Straße\n", "œuf €", "BMX\n", "ID3,x", "ÄÖÜ\nb"):
        (tmp_path / "a.txt").write_bytes(text.encode(encoding))
        found, is_guess = read_decoded(tmp_path / "a.txt", 100)
        assert found == text and (text.isascii() or is_guess == (encoding == "cp1252"))


@pytest.mark.parametrize("text", ["水", "лес", "x;y\n1,5;غابة", "# encoding: cp1252\nforêt"])
def test_utf_8_is_never_taken_for_another_encoding(text, tmp_path):
    (tmp_path / "a.txt").write_bytes(text.encode())
    assert read_text(tmp_path / "a.txt") == text


def test_a_letter_far_into_a_file(tmp_path):
    (tmp_path / "a.txt").write_bytes(b"road\n" * 100_000 + "forêt\n".encode("cp1252"))
    assert read_text(tmp_path / "a.txt").endswith("forêt\n")


@pytest.mark.parametrize("encoding", [*ENCODINGS, "utf-16-le"])
def test_each_kind_of_file(encoding, tmp_path):
    files = {
        "a.yaml": f"name: {NAME}\r\n",
        "a.csv": f"x;y;class\r\n1;2;{NAME}\r\n",
        "a.json": json.dumps({"imagePath": "a.png", "shapes": [SHAPE]}, ensure_ascii=False),
        "a.xml": CVAT,
        "a.txt": "0 0.5 0.5 0.2 0.2\r\n",
        "classes.txt": f"{NAME}\r\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_bytes(text.encode(encoding))
    assert read_yaml(tmp_path / "a.yaml") == {"name": NAME}
    assert Layer(tmp_path / "a.csv").read("class").values == [NAME]
    for name in ("a.json", "a.xml", "a.txt"):
        assert read_annotation_file(tmp_path / name).drawings[0].entries[0]["label"] == NAME


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_text_that_gdal_read_as_latin_1(encoding):
    assert recoded(NAME.encode(encoding).decode("latin-1")) == NAME


def test_refusals(tmp_path):
    (tmp_path / "a.yaml").write_bytes(bytes(range(256)))
    with pytest.raises(InputError, match=r"a\.yaml: is not a text file"):
        read_text(tmp_path / "a.yaml")
    with pytest.raises(InputError, match=r"a\.yaml: is not in the stated encoding, utf-8"):
        read_decoded(tmp_path / "a.yaml", 1000, "utf-8")


WESTERN = [
    "forêt", "bâtiment", "rivière", "cœur d'îlot", "été", "à côté", "maïs", "«pré»", "«été»",
    "1ère", "l\u2019été", "prairie fauchée", "Gewässer", "Straße", "Größe", "Ödland", "Fläche (m²)",
    "água", "VEGETAÇÃO", "edificação", "baño", "río", "nº 3", "¿qué?", "jää", "metsä", "sjø",
    "skog på ås", "ö", "græs", "søer", "città", "þúfa", "90°", "°C", "µm", "œuf €", "a \u2013 b",
]  # fmt: skip
OTHERS = {
    "cp1251": "лес|крыша", "koi8-r": "вода", "cp866": "крыша", "cp1253": "νερό", "cp1256": "ماء",
    "gbk": "草|林地|建筑|道路", "shift_jis": "森|屋根", "big5": "水|建築", "euc_kr": "물|건물",
    "cp874": "น้ำ", "cp1250": "łąka|střecha|víz erdő tető|kuća šuma", "cp1254": "yeşil alan",
    "cp850": "Gewässer|forêt", "mac_roman": "Gewässer|pré",
}  # fmt: skip


def test_western_words_are_not_doubted():
    for words in ([word] for word in WESTERN):
        assert [own.level for own in code_page_findings(words, "a", "")] == ["note"], words
    assert [own.level for own in code_page_findings(WESTERN, "a", "")] == ["note"]


@pytest.mark.parametrize("encoding", OTHERS)
def test_words_in_other_code_pages_stop(encoding, tmp_path):
    for word in OTHERS[encoding].split("|"):
        (file := tmp_path / "a.yaml").write_bytes(f"classes: [road, {word}]\n".encode(encoding))
        with pytest.raises(Stop, match=r"a\.yaml: .* looks garbled .* save it as UTF-8"):
            read_yaml(file)


def test_garbled_text_that_is_not_used_does_not_stop(tmp_path):
    (tmp_path / "a.yaml").write_bytes("name: town  # 建筑\n".encode("gbk"))
    assert read_yaml(tmp_path / "a.yaml") == {"name": "town"}
    (file := tmp_path / "a.csv").write_bytes("x,y,class,note\n1,2,roof,建筑\n".encode("gbk"))
    assert Layer(file).read("class").notes == []
    assert "--encoding" in Layer(file).read("note").notes[0].message
    assert Layer(file, encoding="gbk").read("note").values == ["建筑"]
