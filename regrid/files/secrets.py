"""Keeps credentials out of messages, stored attributes and reports.

A secret is the user, password or query of a URL, or a storage option with a name such as ``key``,
``token``, ``auth`` or ``passphrase``.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import unquote

_HIDDEN = "***"
_SECRET_KEY = re.compile(r"(?i)key|secret|token|pass|credential|auth|signature|connection_string")
_USER = re.compile(r"(?<=://)[^\s'\"/@:]*(?::[^\s'\"@]*)?(?:@[^\s'\"/?]*)?(?=@)")
_QUERY = re.compile(r"(://[^\s'\"?]*\?)([^\s'\"]+)")
#: Shorter values cannot be told from ordinary words and numbers.
_SHORTEST = 4

_known: set[str] = set()


def remember(values: object) -> None:
    """Note the secrets among a job's values, so that :func:`scrub` hides them in any later text."""
    _known.update(secret for secret in _secrets(values) if len(secret) >= _SHORTEST)


def scrub(text: str, url: str = "", storage_options: Mapping[str, Any] | None = None) -> str:
    """The text without the secrets that were remembered or are given, and those of its URLs."""
    text = _without_url_secrets(text)
    given = {*_USER.findall(url), *_secrets({"url": url, "storage_options": storage_options})}
    for secret in sorted(filter(None, _known | given), key=len, reverse=True):
        # A short secret is left where it is only a part of a path.
        edge = r"[^\W_]" if len(secret) >= _SHORTEST else r"[\w/-]"
        text = re.sub(rf"(?<!{edge}){re.escape(secret)}(?!{edge})", _HIDDEN, text)
    return text


def bare_url(url: str) -> str:
    """A URL without its user, password and query."""
    return _USER.sub("\0", url).replace("\0@", "").partition("?")[0]


def without_credentials(values: Any) -> Any:
    """A job's values in a form that is safe to store."""
    if isinstance(values, dict):
        return {k: without_credentials(v) for k, v in values.items() if k != "storage_options"}
    if isinstance(values, list):
        return [without_credentials(value) for value in values]
    return _without_url_secrets(values) if isinstance(values, str) else values


def _without_url_secrets(text: str) -> str:
    return _QUERY.sub(rf"\1{_HIDDEN}", _USER.sub(_HIDDEN, text))


def _secrets(values: object, in_options: bool = False, secret: bool = False) -> Iterator[str]:
    if isinstance(values, Mapping):
        for key, value in values.items():
            named = in_options and bool(_SECRET_KEY.search(str(key)))
            yield from _secrets(value, in_options or "storage" in str(key).lower(), secret or named)
    elif isinstance(values, list | tuple):
        for value in values:
            yield from _secrets(value, in_options, secret)
    elif secret and not isinstance(values, bool | None):
        yield values.decode("latin-1") if isinstance(values, bytes) else str(values)
    elif isinstance(values, str):
        for user in _USER.findall(values):
            password = user.partition(":")[2]
            yield from (password, unquote(password))
        yield from (query for _, query in _QUERY.findall(values))
