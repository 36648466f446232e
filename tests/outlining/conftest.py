import pytest

from rsseg_tf.outlining.network import Sam


@pytest.fixture(scope="session")
def sam(own_cache):
    return Sam()
