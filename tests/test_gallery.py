"""The gallery draws, and its numbers bear out what its page says."""

from importlib import import_module
from pathlib import Path

import pytest
from PIL import Image

from gallery.__main__ import NAMES, main

DOCS = Path(__file__).parents[1] / "docs"

#: Two numbers of each figure, and how many times the first is at least as large as the second.
CLAIMS = {
    "binning": ("Degree 3: SNR, dB", "Degree 1: SNR, dB", 1),
    "chirp": ("keys: largest 2-D error", "bspline3: largest 2-D error", 2.5),
    "convergence": (*(f"500 points to 50 nodes, degree {n}: misfit after 30" for n in (1, 3)), 8),
    "imaging": ("Hyperbolas: SNR, dB", "Linear: SNR, dB", 1.2),
    "kernels": (*(f"{k}: within 1 % up to, Nyquist" for k in ("bspline7", "sinc8")), 1.1),
    "operators": ("truncated sinc, 50 taps: overshoot, %", "smooth48: overshoot, %", 15),
    "planewaves": (*(f"degree {n}, slope 0.7: RMS width at trace 50" for n in (1, 3)), 2.5),
    "prestack": ("In five dimensions: SNR, dB", "Binned: SNR, dB", 4),
    "radial": ("bspline3: round trip, dB", "linear: round trip, dB", 1.5),
    "rotation": ("smooth24: SNR, dB", "nearest: SNR, dB", 2.5),
    "vintages": ('match="all": SNR, dB', "match=True: SNR, dB", 2),
    "stolt": (*(f"{k}: image over artefacts, dB" for k in ("bspline7", "linear")), 2.5),
}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_each_figure_bears_out_its_claim_and_is_shown(name):
    _, numbers = import_module(f"gallery.{name}").draw()
    larger, smaller, ratio = CLAIMS[name]
    assert numbers[larger] > ratio * numbers[smaller] > 0
    assert f"gallery/{name}.png" in (DOCS / "gallery.md").read_text()
    assert (DOCS / "gallery" / f"{name}.png").stat().st_size < 80_000


def test_the_command_writes_a_palette_picture_and_prints_its_numbers(tmp_path, capsys):
    main(["planewaves", "--output", str(tmp_path)])
    with Image.open(tmp_path / "planewaves.png") as picture:
        assert picture.mode == "P" and len(picture.getcolors()) > 10
    assert "RMS width" in capsys.readouterr().out
