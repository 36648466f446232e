from pathlib import Path

import pytest

from rsseg_tf.app.wording import Wording


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("my work/run: was moved or deleted", "The run folder was moved or deleted."),
        ("my work/run/map.gpkg: was changed", "map.gpkg was changed."),
        ("{here}/my work/run/map.gpkg: is in use.", "map.gpkg is in use."),
        ("/flights/May (2)/a b.tif: band 3 is empty", "a b.tif: band 3 is empty."),
        ("no space: '/home/ann/.cache/x/net.onnx'", "No space: 'net.onnx'."),
        (r"cannot open C:\Users\ann\a.tif", "Cannot open a.tif."),
        ("there is a class “road/rail” already", "There is a class “road/rail” already."),
        ("“/a/b/c” has that colour already", "“/a/b/c” has that colour already."),
    ],
)
def test_a_message_is_a_sentence_without_folders(message, shown):
    worded = Wording(Path("my work/run"), [Path("/flights/May (2)/a b.tif")])
    assert worded(message.format(here=Path.cwd())) == shown
