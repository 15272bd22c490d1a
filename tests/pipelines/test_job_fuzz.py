"""Damaged and absurd jobs are checked, and nothing but an InputError may come of it.

The jobs are never run. They name only files in the working folder, and no address.
"""

import random
import re
import warnings
from contextlib import suppress
from pathlib import Path

import pytest

from pipelines.commands.check import check_job
from pipelines.job.document import parse
from pipelines.job.loader import load_job
from pipelines.job.schema import step_model
from regrid import InputError
from regrid.accessor import STEPS

GRID = (
    "{origin: [620200, 6074300], azimuth: 18, spacing: [20, 20], shape: [30, 40], skew: 0, "
    "first: [1, 1], step: [1, 1]}"
)
CORNERS = "[[1, 1, 620200, 6074300], [1, 9, 620400, 6074300], [9, 1, 620200, 6074500]]"
JOBS = [
    ("survey.sgy", f"regrid: {{grid: {GRID}, kernel: {{name: smooth48, cutoff: 0.6}}}}"),
    ("survey.sgy", f"regrid: {{grid: {{corners: {CORNERS}, step: [1, 1]}}}}"),
    ("survey.sgy", "regrid: {grid: {azimuth: 50, spacing: [25, 25]}}"),
    ("[survey.sgy, survey.sgy]", "merge: {grid: {like: survey.sgy}, taper: 100, interval: 4}"),
    (
        "{path: survey.sgy, headers: {inline: 189, x: 181}, null: 0}",
        "resample: {interval: 2, start: 140, end: 200}",
    ),
    (
        "{path: survey.sgy, zeros: auto, vertical: depth}",
        "depth_to_time: {velocity: 2000, interval: 4}",
    ),
    ("survey.sgy", "time_to_depth: {velocity: [[0, 1500], [900, 2500]], start: 100, end: 300}"),
    ("survey.sgy", "shift: {statics: 6}"),
    ("survey.sgy", "log_stretch: {start: 150, interval: 2}"),
    ("survey.sgy", "stolt: {velocity: 2000, padding: 1}"),
    ("survey.sgy", "fill: {epsilon: 0.1, max_gap: 100, degree: 3}"),
    ("survey.sgy", "extract: {points: [[620300, 6074400], [620500, 6074500]], spacing: 20}"),
    ("marine.sgy", "bin: {grid: {spacing: [25, 25]}, offsets: [0, 500, 3000]}"),
    ("marine.sgy", "regularize: {grid: {spacing: [50, 50]}, tension: 0.5, max_gap: 200}"),
    ("marine.sgy", "select: {offset: [0, 2000], azimuth: [0, 180]}"),
    ("marine.sgy", "nmo: {velocity: 2000, stretch_mute: 0.5, velocity_units: mps}"),
    ("marine.sgy", "remove_ground_roll: {velocity: 900, cutoff: 8, apex: 0}"),
]
NUMBERS = ["0", "-1", "1", "3", "1e-9", "1e-300", "5e-324", "1e9", "1e18", "1e300", "-1e300"]
NUMBERS += ["1e999", ".inf", "-.inf", ".nan", "0x7f", "1_0", "9" * 18, "9" * 30, "9" * 400]
VALUES = [*NUMBERS, "true", "null", "''", "x", "é", "2001-01-01", "12:30", "survey.sgy", "job.yaml"]
VALUES += ["*a", "[]", "{}", "[[]]", "[1]", "[0,0]", "[[1,2],[3]]", "&a [*a]", "{a: 1}", "!!set {}"]
VALUES += ["9" * 5000, "x" * 300, "[" * 40 + "]" * 40]
MARKS = [*"[]{}:,-?#&*!|>'\"%@`\t\n \0\ufeff\u2028", "<<: ", "--- ", "!!int ", "%YAML 1.1\n"]
TOKEN = re.compile(r"(?<=[ \[])[\w.]+(?=[,\]}\n])")
#: Whatever could lead out of the working folder.
OUTSIDE = re.compile(r"[/\\~]|\.\.|address|scheduler")


def damaged_job(seed):
    draw = random.Random(seed)
    source, step = draw.choice(JOBS)
    if draw.random() < 0.2:
        name = draw.choice(list(STEPS))
        keys = list(step_model(name).model_fields)
        given = (f"{key}: {draw.choice(VALUES)}" for key in keys if draw.random() < 0.3)
        step = f"{name}: {{{', '.join(given)}}}"
    output = draw.choice(["out.zarr", "out.sgy", "{path: out.zarr, zarr_format: 2}"])
    text = f"input: {source}\nsteps:\n  - {step}\noutput: {output}\n"
    text += draw.choice(
        ["", "", "report: out.html\n", "cluster: {threads: 1, memory_limit: 1GB}\n"]
    )
    for _ in range(draw.choice([1, 1, 1, 2, 4])):
        if draw.random() < 0.8 and (tokens := list(TOKEN.finditer(text))):
            (start, end), new = (
                draw.choice(tokens).span(),
                draw.choice(draw.choice([NUMBERS, VALUES])),
            )
        else:
            start = draw.randrange(len(text))
            end, new = start + draw.randrange(3), draw.choice(MARKS)
        text = text[:start] + new + text[end:]
    return "" if OUTSIDE.search(text) else text


def check(text):
    """Whether the job is accepted."""
    Path("job.yaml").write_text(text, "utf-8")
    with warnings.catch_warnings(), suppress(InputError):
        warnings.simplefilter("ignore")
        return bool(check_job(load_job(Path("job.yaml"))))
    return False


def test_damaged_jobs_are_accepted_or_refused(here):
    accepted = [check(damaged_job(seed)) for seed in range(120)]
    assert 0 < sum(accepted) < len(accepted) / 2
    assert {path.name for path in here.iterdir()} == {"job.yaml", "survey.sgy", "marine.sgy"}


@pytest.mark.parametrize(
    "step",
    [
        "log_stretch: {start: 5e-324}",
        "stolt: {velocity: 2000, padding: 1e18}",
        "time_to_depth: {velocity: [[-1e300, 1500], [900, 2500]]}",
        "regrid: {grid: {spacing: [25, 1e9]}}",
        "regrid: {grid: {first: [1, 1e300]}}",
        f"radial: {{velocity: 900, count: {'9' * 400}}}",
        f"regrid: {{grid: {{like: {'x' * 300}}}}}",
    ],
    ids=lambda step: step[:32],
)
def test_absurd_values_are_refused(here, step):
    assert not check(f"input: survey.sgy\nsteps:\n  - {step}\noutput: out.zarr\n")


@pytest.mark.parametrize(
    "text",
    [
        "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60)),
        "a0: &a0 {x: 1}\n"
        + "".join(f"a{n + 1}: &a{n + 1} {{<<: [*a{n}, *a{n}]}}\n" for n in range(60)),
        "input: &a [*a]",
        "input: " + "[" * 3000,
        "- " * 3000,
    ],
    ids=["aliases", "merges", "cycle", "brackets", "dashes"],
)
def test_bombs_are_refused(text):
    with pytest.raises(InputError, match=r"nested|limit|not valid YAML"):
        parse(text, "job.yaml")
