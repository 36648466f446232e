"""What `--classes` names."""

from rsseg_tf.datasets.dataset import load_dataset
from rsseg_tf.errors import InputError
from rsseg_tf.raster.classes import ISPRS, ClassTable
from rsseg_tf.support.outputs import StrPath
from rsseg_tf.support.remote.remote_file import as_source


def load_classes(classes: StrPath | ClassTable | None) -> ClassTable | None:
    if not classes:
        return None
    if isinstance(classes, ClassTable):
        return classes
    if classes != "isprs" and not as_source(classes).exists():
        raise InputError(f"--classes {classes}: expected 'isprs' or a dataset file")
    return ISPRS if classes == "isprs" else load_dataset(classes).table
