"""The URL of a model on the Hugging Face hub: hf://owner/name[@revision]."""

import re
from typing import NamedTuple

from rsseg_tf.errors import InputError

_FORM = re.compile(r"(?i)hf://?(\w[\w.-]*/\w[\w.-]*)/?(?:@(\w[\w./-]*))?")


class HubUrl(NamedTuple):
    repository: str
    revision: str | None = None  # a commit, a branch or a tag

    def __str__(self) -> str:
        return f"hf://{self.repository}" + (f"@{self.revision}" if self.revision else "")


def is_hub_url(source: object) -> bool:
    """Whether it is meant as one. As a Path, a URL has lost the second of its slashes."""
    return str(source).lower().startswith("hf:/")


def parse_hub_url(source: object) -> HubUrl:
    match = _FORM.fullmatch(str(source))
    if not match or ".." in str(source):
        raise InputError(f"{source}: expected hf://owner/name or hf://owner/name@revision")
    return HubUrl(*match.groups())
