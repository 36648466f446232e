import pytest

from rsseg_tf import InputError, load_dataset

TEXT = """\
format: 4
bands: [red, green, blue]
classes:
  - {name: no, color: "#6EC1E4"}
  - name: on
    color: "#3C1098"
  - {name: forêt 林, value: 2}
ignore: ["#000000"]
scenes:
  - {image: "img [a] é/{tile}.tif", label: "gt/{tile}.png"}
splits:
  train: [2_10, "3_*"]
  val: [007]
"""


@pytest.fixture
def folder(tmp_path):
    for name in (
        "2_10.tif",
        "3_9.TIF",
        "3_10.tif",
        "007.tif",
        "007.tif.ovr",
        "007.tif.aux.xml",
        "._007.tif",
    ):
        for path in (tmp_path / "img [a] é" / name, tmp_path / "gt" / f"{name[:-4]}.PNG"):
            path.parent.mkdir(exist_ok=True)
            path.touch()
    return tmp_path


def load(folder, text=TEXT, encoding="utf-8"):
    (folder / "dataset.yaml").write_bytes(text.encode(encoding, "replace"))
    return load_dataset(folder / "dataset.yaml")


def test_everything_is_read_as_typed(folder):
    dataset = load(folder)
    assert dataset.table.names == ["no", "on", "forêt 林"]
    assert dataset.splits == {"train": ("2_10", "3_9", "3_10"), "val": ("007",)}
    assert all(file.is_file() for scene in dataset.scenes.values() for file in scene.files)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_as_windows_saves_it(encoding, folder):
    windows = TEXT.replace("\n", "\r\n").replace('"gt/{tile}.png"', r"'.\gt\{tile}.png'")
    assert load(folder, windows, encoding) == load(folder)


def test_home_and_another_working_folder(folder, monkeypatch):
    expected = load(folder).scenes
    monkeypatch.setenv("HOME", str(folder))
    monkeypatch.chdir(folder / "gt")
    load(folder, TEXT.replace('"gt/', '"~/gt/'))
    assert load_dataset("~/dataset.yaml").scenes == expected
    assert load_dataset("../dataset.yaml").scenes["007"].image[0].is_file()


def test_ids_join_the_matched_values_and_skip_macosx(tmp_path):
    for name in ("a/x/1.tif", "b/x/1.tif", "__MACOSX/x/1.tif"):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).touch()
    text = 'bands: [a]\nclasses: isprs\nscenes: [{image: "{area}/x/{part}.tif"}]'
    assert load(tmp_path, text).splits == {"train": ("a_1", "b_1")}


def test_exclude(folder):
    assert load(folder, TEXT + "exclude: [3_9]").splits["train"] == ("2_10", "3_10")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"#3C1098"', "#3C1098", r"line 6.*quote it"),
        ('"#6EC1E4"', "#6EC1E4", r"line 4.*quote it"),
        ('["#000000"]', "[#000000]", r"line 8.*quote it"),
        ("splits:", "split:", "did you mean 'splits'"),
        ("label:", "lable:", r"scenes\[0\].*did you mean 'label'"),
        ("img [a] é", "images", "no file matches 'images/.*looked from"),
        ("[007]", "[008]", "'008' matches no scene; the ids are"),
        ("[007]", "[3_9]", "'3_9' is in both 'train' and 'val'"),
        ('"3_*"', "*_10", "quote"),
        ("gt/{tile}", "gt/{name}", r"has \{name\}"),
        ("gt/{tile}", r"gt\{tile}", "write paths with /"),
        ("gt/{tile}", r"gt\train", "write paths with /"),
        ("name: on", "name: no", "'no' is given twice"),
        ("#000000", "#3C1098", "given twice"),
        ("value: 2}", "value: two}", r"classes\[2\]\.value"),
        (", value: 2}", "}", "needs a `color` or a `value`"),
        ("format: 4", "format: 99", "upgrade"),
        ("bands: ", "bands:\xa0", "line 2: has a no-break space"),
        ("format: 4", "```yaml", "Markdown fence"),
        ("name: on", "name: \u201con\u201d", "curly quotes"),
        ("format: 4", "bands: [a]", "'bands' is given twice"),
        ("  val:", "\tval:", "spaces, not tabs"),
        ("  val:", "  validation:", "call it 'val'"),
        ("bands: [red, green, blue]", "", "bands: this key is required"),
    ],
)
def test_mistakes_are_named(old, new, message, folder):
    with pytest.raises(InputError, match=rf"dataset\.yaml.*{message}"):
        load(folder, TEXT.replace(old, new))


def test_windows_1252_is_read_with_a_note(folder, capsys):
    assert load(folder, encoding="cp1252").table.names[2] == "forêt ?"
    assert "read as Windows-1252" in capsys.readouterr().err


def test_the_real_files_load(real_data):
    sizes = {name: len(ids) for name, ids in load_dataset(real_data / "dubai").splits.items()}
    assert sizes == {"train": 36, "val": 6, "test": 6}
