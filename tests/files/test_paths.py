"""Paths that are given as file: URLs."""

import pytest

from regrid import InputError, open_points, save
from regrid.files import paths


@pytest.mark.parametrize(
    ("url", "posix", "windows"),
    [
        ("file:///data/a%20b%23%C3%BC.sgy", "/data/a b#ü.sgy", r"\data\a b#ü.sgy"),
        ("FILE://localhost/data/a.sgy", "/data/a.sgy", r"\data\a.sgy"),
        ("file:/data/#1 100%?.sgy", "/data/#1 100%?.sgy", r"\data\#1 100%?.sgy"),
        ("file:///C:/data/a.sgy", "/C:/data/a.sgy", r"C:\data\a.sgy"),
        ("file:///c%3A/a.sgy", "/c:/a.sgy", r"c:\a.sgy"),
        (r"file://C:\data\a.sgy", r"C:\data\a.sgy", r"C:\data\a.sgy"),
        ("file://host/share/a.sgy", "host/share/a.sgy", r"\\host\share\a.sgy"),
        ("file:////host/share/a.sgy", "//host/share/a.sgy", r"\\host\share\a.sgy"),
        ("file://./a.sgy", "./a.sgy", r".\a.sgy"),
        *[(text,) * 3 for text in ("a%20b.sgy", "s3://bucket/a%20b.zarr", "file:a.sgy")],
    ],
)
def test_a_file_url_gives_its_path(monkeypatch, url, posix, windows):
    for on_windows, expected in ((False, posix), (True, windows)):
        monkeypatch.setattr(paths, "_WINDOWS", on_windows)
        assert paths.plain_path(url) == expected


def test_tables_are_read_and_written_at_file_urls(tmp_path):
    source, copy = tmp_path / "a%20b.csv", tmp_path / "Süd #2.csv"
    source.write_text("x,y,z\n1,2,3\n")
    save(open_points(f"file://{source}"), copy.as_uri())
    assert open_points(copy).z == open_points(source.as_uri()).z == 3


def test_an_escaped_nul_is_refused():
    with pytest.raises(InputError, match="path is needed"):
        open_points("file:///a%00.csv")
