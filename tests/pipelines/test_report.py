import base64
import io
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
from matplotlib.image import imread

import regrid
from pipelines.report.chapters import write_report
from tests.cubes import make_cube

MARKUP = "</pre><script>alert('&')</script>$\\x_$"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.pictures, self.texts = set(), {}, []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        attributes = dict(attributes)
        assert "href" not in attributes
        if "src" in attributes:
            content = attributes["src"].removeprefix("data:image/png;base64,")
            self.pictures[attributes["alt"]] = imread(io.BytesIO(base64.b64decode(content)))

    def handle_data(self, text):
        self.texts.append(text)


def test_the_report_is_whole_and_escaped(tmp_path):
    cube = make_cube()
    traces = cube.stack(trace=["inline", "crossline"], create_index=False)
    traces.attrs = {"segy": {"text": MARKUP}, "fill": {"snr": 99.0}}
    findings = {"snr": 12.34, "residuals": [1, 0.1, 0.01], MARKUP: MARKUP, "tried": [{"snr": 1}]}
    output = cube.assign_attrs(traces.attrs).assign_attrs(
        {"regularize": findings, MARKUP: {"a": np.nan}}
    )
    write_report(
        tmp_path / "report.html",
        job=MARKUP,
        inputs={MARKUP: traces},
        output=output,
        timings={"Computing": 61.5},
        title=MARKUP,
        notes=[MARKUP],
    )
    page = Page(tmp_path / "report.html")
    assert "script" not in page.tags
    assert page.texts.count(MARKUP) == 9
    assert not any("99.0" in text for text in page.texts)
    assert {"SNR on withheld traces: 12.3 dB", "61.50 s", "2,684"} <= {
        part for text in page.texts for part in (text, *text.split())
    }
    assert set(page.pictures) == {
        *("Outlines", "Coverage", "Slices", "Sections"),
        *("Amplitude spectra", "f-k spectra", "Solver convergence"),
    }
    assert all(picture.std() > 0.05 for picture in page.pictures.values())


def test_what_cannot_be_drawn_is_left_out_or_explained(tmp_path):
    cube = make_cube().drop_vars(["cdp_x", "cdp_y"]).isel(time=[0])
    path = tmp_path / "report.html"
    write_report(path, job="", inputs={}, output=cube, timings={}, title="a")
    page = Page(path)
    assert set(page.pictures) == {"Coverage", "Slices", "Sections"}
    assert any(text.startswith("f-k spectra cannot be drawn") for text in page.texts)


def test_a_merge_shows_its_seam_before_and_after(job):
    survey = regrid.open_cube("survey.sgy")
    regrid.save(2 * survey.isel(inline=slice(20, None)).seismic.shift(6), "late.zarr")
    steps = "steps:\n- merge: {match: all}\noutput: out.zarr\nreport: out.html"
    assert job(f"input: [survey.sgy, late.zarr]\n{steps}").status == 0
    page = Page(Path("out.html"))
    wanted = ["Section across the seam", "Spectra in the overlap", "NRMS maps"]
    for name in (*wanted, "Filter, gain curve and shift map"):
        assert page.pictures[name].std() > 0.05
    assert "Kept: shift, gain." in page.texts
