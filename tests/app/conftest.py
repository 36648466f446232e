import pytest

from tests.app.serving import Server
from tests.support import write
from tests.teaching.conftest import land, picture


@pytest.fixture
def image(tmp_path):
    return write(tmp_path / "image.tif", picture(land()))


@pytest.fixture
def served(image, tmp_path):
    with Server(image, tmp_path / "run") as server:
        for name in ("field", "roof", "water"):
            server.tell("classes/add", name=name)
        yield server
