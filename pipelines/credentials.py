"""Keeps a job's credentials out of messages, stored attributes and reports."""

import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote

_HIDDEN = "***"
_SECRET_KEY = re.compile(r"(?i)key|secret|token|pass|credential|auth|signature|connection_string")
_USER = re.compile(r"(?<=://)[^\s'\"/@:]*(?::[^\s'\"@]*)?(?=@)")
_QUERY = re.compile(r"(://[^\s'\"?]*\?)([^\s'\"]+)")
#: Shorter values cannot be told from ordinary words and numbers.
_SHORTEST = 4

_known: set[str] = set()


def remember(values: Any) -> None:
    """Note the credentials among a job's values, so that :func:`scrub` hides them anywhere."""
    _known.update(secret for secret in _secrets(values, False, False) if len(secret) >= _SHORTEST)


def scrub(text: str) -> str:
    """The text without known credentials, and without the user and query of any URL."""
    text = _without_url_secrets(text)
    for secret in sorted(_known, key=len, reverse=True):
        text = re.sub(rf"(?<![^\W_]){re.escape(secret)}(?![^\W_])", _HIDDEN, text)
    return text


def without_credentials(values: Any) -> Any:
    """A job's values in a form that is safe to store."""
    if isinstance(values, dict):
        return {k: without_credentials(v) for k, v in values.items() if k != "storage_options"}
    if isinstance(values, list):
        return [without_credentials(value) for value in values]
    return _without_url_secrets(values) if isinstance(values, str) else values


def _without_url_secrets(text: str) -> str:
    return _QUERY.sub(rf"\1{_HIDDEN}", _USER.sub(_HIDDEN, text))


def _secrets(values: Any, in_options: bool, secret: bool) -> Iterator[str]:
    if isinstance(values, dict):
        for key, value in values.items():
            named = in_options and bool(_SECRET_KEY.search(key))
            yield from _secrets(value, in_options or "storage" in key.lower(), secret or named)
    elif isinstance(values, list):
        for value in values:
            yield from _secrets(value, in_options, secret)
    elif secret and not isinstance(values, bool | None):
        yield str(values)
    elif isinstance(values, str):
        for user in _USER.findall(values):
            password = user.partition(":")[2]
            yield from (password, unquote(password))
        yield from (query for _, query in _QUERY.findall(values))
