"""Where decoded scenes and converted models are kept. The folder can be deleted at any time."""

import os
from pathlib import Path

from platformdirs import user_cache_path


def cache_folder(kind: str) -> Path:
    root = os.environ.get("RSSEG_TF_CACHE") or user_cache_path("rsseg_tf")
    return Path(root).expanduser() / kind
