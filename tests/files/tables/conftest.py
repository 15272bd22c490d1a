import pytest

from regrid import open_points


@pytest.fixture
def read(tmp_path):
    def read(text, code="utf-8", **options):
        (tmp_path / "picks.txt").write_bytes(text.encode(code))
        return open_points(tmp_path / "picks.txt", **options)

    return read
