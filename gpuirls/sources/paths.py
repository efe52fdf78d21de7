"""Paths and URIs as the user gives them. It imports no library, as every fit asks whether its data is a path."""

import os
import re
from typing import NamedTuple
from urllib.parse import parse_qsl, quote, unquote

# scheme://user:password@host/path?query. Passwords are often pasted as they are, with slashes in AWS's secret keys. So
# one may hold anything, as long as it does not start as a port would. A bucket has no port.
_URI = re.compile(
    r"""(?P<scheme>(?P<has_buckets>s3[an]?|gc?s)|[a-z][a-z0-9+.-]+)://
        (?:(?P<user>[^/:@?]*)(?::(?(has_buckets)|(?!\d{1,5}/))(?P<password>.*?))?@(?![^@/]*@))?
        (?P<place>[^?]*)
        (?:\?(?P<query>.*))?""",
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)
_CHAIN = "::"  # between the links of one of fsspec's chains, as in zip://*.csv::s3://bucket/all.zip
_PUBLIC_SETTINGS = {"region", "scheme", "endpoint_override", "allow_bucket_creation"}  # any other may be a secret
_SHORTEST_SECRET = 4  # characters; to hide "1" or "on" wherever it stands would garble a message
_HIDDEN = "***"


def as_paths(data: object) -> list[str] | None:
    """None if `data` is something other than a path or a list of them."""
    items = data if isinstance(data, list | tuple) and data else [data]
    paths = [os.fspath(item) for item in items if isinstance(item, str | os.PathLike)]
    return paths if len(paths) == len(items) else None


class Uri(NamedTuple):
    scheme: str
    user: str | None
    password: str | None
    place: str  # the host or bucket, and the path
    query: str | None

    @classmethod
    def parse(cls, text: str) -> "Uri | None":
        found = _URI.fullmatch(text)
        return found and cls(found["scheme"].lower(), *found.group("user", "password", "place", "query"))

    @property
    def settings(self) -> dict[str, str]:
        return dict(parse_qsl(self.query or ""))

    def at(self, place: str) -> str:
        """The URI of another place, with the same credentials and settings."""
        password = "" if self.password is None else ":" + quote(unquote(self.password), safe="")
        login = "" if self.user is None else f"{self.user}{password}@"
        return f"{self.scheme}://{login}{place}" + (f"?{self.query}" if self.query else "")


def without_secrets(path: str) -> str:
    """How messages name a path: a URI loses its user, its password and its query."""
    links = [(link, Uri.parse(link)) for link in path.split(_CHAIN)]
    return _CHAIN.join(f"{uri.scheme}://{uri.place}" if uri else link for link, uri in links)


def with_secrets_hidden(message: str, path: str) -> str:
    """A library's message about `path`, which it may have quoted in whole or in part."""
    secrets: set[str] = set()
    for uri in filter(None, map(Uri.parse, path.split(_CHAIN))):
        settings = (setting.partition("=") for setting in (uri.query or "").split("&"))
        secrets |= {uri.user or "", uri.password or "", uri.query or ""}
        secrets |= {value for name, _, value in settings if name not in _PUBLIC_SETTINGS}
    spellings = {form for secret in secrets for form in (secret, unquote(secret), quote(unquote(secret), safe=""))}
    for secret in sorted(spellings, key=len, reverse=True):
        if len(secret) >= _SHORTEST_SECRET:
            message = message.replace(secret, _HIDDEN)
    return message
