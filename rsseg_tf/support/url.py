"""The parts of a URL, and which of them must stay secret."""

import re
from dataclasses import dataclass, field, replace
from urllib.parse import quote, unquote

from rsseg_tf.errors import InputError

SCHEMES = ("https", "http", "s3")
_WAYS_OUT = {
    "gs": "download it, or give it as https://storage.googleapis.com/BUCKET/OBJECT, signed if it "
    "is private",
    "az": "download it, or give its https:// URL with a SAS token",
    "file": "give the file's path",
}
# The keys of signed URLs from AWS, CloudFront, Google and Azure, and common names for a token.
_SECRET_KEY = re.compile(
    r"(?i).*(sig|token|key|secret|auth|credential|pass|pwd|code|jwt|mac|hash|policy|expire|access).*"
    r"|x-(amz|goog)-.*|k|s"
    r"|s(v|s|rt?|pr?|es?|t|ip?|dd|k[tesv]|[a-z]{1,4}id)"
)
_SECRET_LENGTH = 20  # a value as long as this is taken for a secret, whatever its key


def is_url(text: object) -> bool:
    """Whether it is meant as a URL. As a Path, one has lost the second of its slashes."""
    return bool(re.match(r"(?i)(https?|s3|gs|az):/|[a-z][a-z0-9+]+://", str(text)))


def _is_secret(pair: str) -> bool:
    key, equals, value = pair.partition("=")
    if key == "versionId":
        return False
    return not equals or len(value) >= _SECRET_LENGTH or bool(_SECRET_KEY.fullmatch(key))


@dataclass(frozen=True)
class Url:
    scheme: str
    host: str  # or bucket
    path: str  # as typed, without its first slash
    user: str = field(default="", repr=False)  # with any password, and the @
    query: tuple[str, ...] = field(default=(), repr=False)

    @classmethod
    def parse(cls, text: str) -> "Url":
        scheme, rest = re.split(r":/+", text, maxsplit=1)
        if (scheme := scheme.lower()) not in SCHEMES:
            way_out = _WAYS_OUT.get(scheme, "download it, or give its https:// URL")
            raise InputError(f"{text}: only https://, http:// and s3:// URLs are read; {way_out}")
        if scheme == "s3":  # a key may hold any character
            rest, query = re.split(r"\?(?=versionId=)|$", rest, maxsplit=1)
        else:
            rest, _, query = rest.partition("#")[0].partition("?")
        authority, _, path = rest.partition("/")
        user, at, host = authority.rpartition("@")
        return cls(scheme, host, path, user + at, tuple(query.split("&")) if query else ())

    def __str__(self) -> str:
        """The URL as it may be shown."""
        return f"{self.scheme}://{self.host}/{self.path}"

    @property
    def full(self) -> str:
        query = "?" + "&".join(self.query) if self.query else ""
        return f"{self.scheme}://{self.user}{self.host}/{self.path}{query}"

    @property
    def plain_path(self) -> str:
        return self.path if self.scheme == "s3" else unquote(self.path)

    def quoted(self, name: str) -> str:
        """Return a file's name as it stands in a URL of this kind."""
        return name if self.scheme == "s3" else quote(name, errors="surrogateescape")

    def unsigned(self) -> "Url":
        """Keep only what says which file is meant. It outlasts the renewal of a signature."""
        return replace(self, user="", query=tuple(p for p in self.query if not _is_secret(p)))

    def with_path(self, path: str) -> "Url":
        """Return another file of the server. A signature may hold for a whole folder."""
        return replace(self, path=path, query=tuple(filter(_is_secret, self.query)))
