"""Credentials stay out of text."""

import pytest

from regrid.files import secrets


@pytest.mark.parametrize(
    "options",
    [
        {"passphrase": "open sesame"},
        {"auth": ("someone", "open sesame")},
        {"client_kwargs": {"aws_secret_access_key": b"open sesame"}},
        {"headers": {"Authorization": "open sesame"}},
    ],
)
def test_secret_options_are_hidden_whether_given_or_remembered(options, monkeypatch):
    monkeypatch.setattr(secrets, "_known", set())
    text, options = "eu-west refused open sesame.", options | {"region": "eu-west"}
    assert secrets.scrub(text, storage_options=options) == "eu-west refused ***."
    assert secrets.scrub(text) == text
    secrets.remember({"input": {"storage_options": options}})
    assert secrets.scrub(text) == "eu-west refused ***."


@pytest.mark.parametrize("password", ["hush", "hu/sh", "hu@sh", "pw"])
def test_the_secrets_of_a_url(password):
    url = f"sftp://me:{password}@host/a.zarr?sig=abcd"
    assert secrets.bare_url(url) == "sftp://host/a.zarr"
    assert (
        secrets.scrub(f"{url} refused {password}", url) == "sftp://***@host/a.zarr?*** refused ***"
    )
