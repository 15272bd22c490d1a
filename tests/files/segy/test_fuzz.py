"""Damaged files give a result or an InputError, on opening and on reading."""

from dataclasses import replace

import numpy as np
import pytest

from regrid import InputError, open_cube, open_traces, save
from regrid.files.open import open_any
from tests.segy_files import GRID, Survey

BINARY = (3217, 3221, 3225, 3255, 3269, 3273, 3297, 3501, 3505, 3507, 3509, 3513, 3521, 3529)
TRACE = (1, 5, 9, 21, 29, 37, 71, 73, 77, 81, 85, 89, 109, 115, 117, 169, 181, 185, 189, 193, 215)
WORDS = (
    *("INLINE", "XLINE", "BYTES", "X", "Y", "189", "237", "0", "-", ":", "9" * 20, "2-BYTE", "FT"),
    *("DOMAIN: DEPTH", "SAMPLE INTERVAL", "CRS|", "OFFSET CLASSES:", "MAP UNIT: LINES", "\u00b2"),
)
OPTIONS = (
    *[{}] * 4,
    {"zeros": "absent"},
    {"null": 0},
    {"vertical": "depth"},
    {"headers": {"offset": 37}},
    {"headers": {"inline": "189:float32", "x": "181:ibm", "y": "185:float64"}},
)


def sound_files(folder):
    """The bytes of some valid files, each with its suffix, first trace and trace length."""
    survey = Survey(replace(GRID, shape=(3, 4)))
    survey.values[2], survey.values[5, :4] = 0, 0
    save(open_cube(survey.write(folder / "a.sgy")), folder / "b.sgy", sample_format="ibm")
    survey.move({181: 73, 185: 77}).write(folder / "c.su", su=True)
    survey.values, survey.binary[3225] = (99 * survey.values).astype("i2"), 3
    survey.binary[3501] = 0x0200
    survey.write(folder / "d.sgy", order="<")
    files = []
    for path in sorted(folder.glob("[a-d].s*")):
        raw, start = np.fromfile(path, np.uint8), 0 if path.suffix == ".su" else 3600
        files.append((raw, path.suffix, start, (len(raw) - start) // 12))
    return files


def damaged(random, raw, start, length):
    raw = raw.copy()
    for _ in range(random.integers(1, 5)):
        width, kind = random.choice([1, 2, 2, 4, 8]), random.integers(6)
        value = random.choice([0, 0, 1, 2, 25, 127, 128, 255, random.integers(256)], width)
        if kind == 0 and start:
            at = random.choice(BINARY) - 1
            raw[at : at + width] = value
        elif kind == 1 and start:
            text = " ".join(random.choice(WORDS, 12)).encode("cp037")[:80]
            at = 80 * random.integers(12)
            raw[at : at + len(text)] = list(text)
        elif kind == 2:
            places = random.integers(len(raw), size=random.choice([1, 20, 500]))
            raw[places] = random.integers(256, size=len(places))
        else:
            at, rows = random.choice(TRACE) - 1, random.random(12) < random.choice([0.1, 0.6, 1])
            noise = random.integers(256, size=(rows.sum(), width))
            raw[start:].reshape(12, length)[rows, at : at + width] = noise if kind == 3 else value
    cuts = [None] * 10 + [random.integers(len(raw)), start + length * random.integers(4)]
    return raw[: cuts[random.integers(len(cuts))]]


def opens(files, folder, seed):
    """Whether the damaged file of this seed is read. False if it is refused."""
    random = np.random.default_rng(seed)
    raw, suffix, start, length = files[random.integers(len(files))]
    damaged(random, raw, start, length).tofile(path := folder / f"damaged{suffix}")
    opener = (open_any, open_cube, open_traces)[random.integers(3)]
    try:
        data = opener(path, **OPTIONS[random.integers(len(OPTIONS))])
        values = data.amplitude.compute(scheduler="synchronous")
    except InputError:
        return False
    assert not np.isinf(values).any()
    return True


@pytest.mark.filterwarnings("ignore::regrid.errors.RegridWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_damage_gives_a_result_or_a_clear_error(tmp_path):
    files = sound_files(tmp_path)
    assert {opens(files, tmp_path, seed) for seed in range(40)} == {True, False}
