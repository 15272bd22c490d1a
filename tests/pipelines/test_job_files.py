"""Job files as people save them, and the mistakes that they make."""

import codecs
import random
import unicodedata
from pathlib import Path

import pytest

from pipelines.job.document import MOST_BYTES, parse
from pipelines.job.loader import load_job
from regrid import InputError

JOB = """\
input: survey.sgy
steps:
  - regrid:
      grid:
        azimuth: 18
        spacing: [20, 20]
      kernel: bspline5
  - resample: {interval: 2}
output: out.zarr
"""


def loaded(content):
    Path("job.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_job(Path("job.yaml"))


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("kernel:", "kernal:", 7, "Did you mean 'kernel'?"),
        ("azimuth", "azimut", 5, "Did you mean 'azimuth'?"),
        ("output", "Output", 9, "Did you mean 'output'?"),
        ("resample", "resampel", 8, "Did you mean 'resample'?"),
        ("18", "north", 5, "Found 'north'. Give a number"),
        ("18", "true", 5, "Give a number"),
        ("18", ".nan", 5, "Give a number"),
        ("18", "18,5", 5, "decimal point"),
        ("[20, 20]", "20", 6, "Give a list of 2"),
        ("[20, 20]", "[20]", 6, "Give a list of 2"),
        ("[20, 20]", "[20, 20, 4]", 6, "Give a list of 2"),
        ("[20, 20]", "[20, -20]", 6, "must be positive"),
        ("[20, 20]", "[20, 20", 6, "close each bracket"),
        ("[20, 20]", "[20, 20]\n        handedness: rigth", 7, "Did you mean 'right'?"),
        (
            "[20, 20]",
            "[20, 20]\n        origin: [0, 0]\n        shape: [9, 9]",
            4,
            "misses the data",
        ),
        ("bspline5", "bspline55", 7, "bspline55"),
        ("bspline5", "{name: smooth24, cutof: 0.5}", 7, "Did you mean 'cutoff'?"),
        ("interval: 2", "interval: -2", 8, "interval"),
        ("interval: 2", "interval:2", 8, "space after the colon"),
        ("{interval: 2}", "2", 8, "Give a mapping of: interval"),
        ("resample: {interval: 2}", "regrid", 8, "'grid' is missing"),
        ("resample: {interval: 2}", "resample:\n    interval: 2", 9, "Indent it further"),
        ("  - resample", "    resample", 8, "its own dash"),
        ("resample: {interval: 2}", "merge", 8, "two or more surveys"),
        ("survey.sgy", "[survey.sgy, survey.sgy]", 1, "no merge step"),
        ("survey.sgy", "Survey.SGY", 1, "Did you mean 'survey.sgy'?"),
        ("survey.sgy", r"D:\data\survey.sgy", 1, "Windows drive"),
        ("survey.sgy", "{path: survey.sgy, columns: [x, y]}", 1, "does not apply"),
        ("survey.sgy", "{path: survey.sgy, headers: {inlin: 5}}", 1, "Did you mean 'inline'?"),
        ("survey.sgy", "marine.sgy", 1, "regularize"),
        ("azimuth: 18\n        spacing: [20, 20]", "like: gone.sgy", 5, "does not exist"),
        ("out.zarr", "out.png", 9, ".zarr"),
        ("out.zarr", "out.xyz", 9, "time"),
        ("out.zarr", "out.zarr\nreport: survey.sgy", 10, ".html"),
        ("out.zarr", "out.zarr\ncluster:\n  workers: 0", 11, "positive"),
        ("out.zarr", "out.zarr\ncluster:\n  workers: 2\n  memory_limit: lots", 12, "2GB"),
        ("out.zarr", "out.zarr\ncluster: {workers: 2, address: here}", 10, "Keep one"),
        ("output: out.zarr", "", 1, "'output' is missing"),
        (
            "out.zarr",
            "out.zarr\ninput: marine.sgy",
            10,
            "Duplicate key 'input', first given on line 1",
        ),
        ("      kernel", "\tkernel", 7, "tab"),
        ("out.zarr", "out.zarr\n---\ninput: a", 10, "one job in each file"),
        ("bspline5", "!!python/object/apply:os.mkdir [ran]", 7, "tag"),
        ("bspline5", "&a [*a]", 7, "nested"),
    ],
)
def test_a_mistake_is_named_with_its_line_and_remedy(job, here, old, new, line, words):
    outcome = job(JOB.replace(old, new))
    assert outcome.status == 2
    assert f"job.yaml, line {line}: " in outcome.err
    assert words in outcome.err
    assert {path.name for path in here.iterdir()} == {"job.yaml", "survey.sgy", "marine.sgy"}


@pytest.mark.parametrize(("old", "new"), [("bspline5", "spline"), ("out.zarr", "out.xyz")])
def test_check_refuses_what_run_refuses(job, old, new):
    assert job(JOB.replace(old, new), verb="check") == job(JOB.replace(old, new))


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings_and_line_ends(here, encoding, ending):
    text = f"# 18\N{DEGREE SIGN} \N{EN DASH} Snøhvit\n{JOB}".replace("\n", ending)
    job = loaded(text.encode(encoding))
    assert job.document.values == parse(JOB, "plain").values
    assert job.document.line(("output",)) == 10


def test_a_stray_byte_in_a_comment_does_not_spoil_utf_8(here):
    job = loaded(b"# 18\xb0\n" + JOB.replace("out.zarr", "sør.zarr").encode())
    assert job.output.path == "sør.zarr"


@pytest.mark.parametrize("written", ["1e-3", "1E-3", "'0.001'", '"1e-3"', "+.001", "0.001\t"])
def test_ways_to_write_a_number(here, written):
    job = loaded(JOB.replace("interval: 2}", f"start: 0}}\n  - shift:\n      statics: {written}"))
    assert job.steps[2].arguments.stated() == {"statics": 0.001}


def test_a_leading_zero_is_not_octal_and_yes_is_true(here):
    job = loaded(JOB.replace("18", "018").replace("kernel: bspline5", "antialias: no"))
    assert job.steps[0].arguments.grid.azimuth == 18
    assert job.steps[0].arguments.antialias is False


@pytest.mark.parametrize(
    ("name", "written", "encoding"),
    [
        ("new data/north sea.SGY", r"new data\north sea.SGY", "utf-8"),
        ("data/new.sgy", r'".\data\new.sgy"', "utf-8"),
        ("data/survey.sgy", r'"data\\survey.sgy"', "utf-8"),
        ("地震/调查.sgy", r"地震\调查.sgy", "utf-16"),
        ("Åsgård.sgy", r'"\xC5sg\u00e5rd.sgy"', "ascii"),
        (unicodedata.normalize("NFD", "Åsgård.sgy"), "Åsgård.sgy", "utf-8"),
        ("Snøhvit.sgy", "Snøhvit.sgy", "cp1252"),
        ("съёмка.sgy", "съёмка.sgy", "cp1251"),
        ("調査.sgy", "調査.sgy", "cp932"),
    ],
)
def test_paths_are_relative_to_the_job(here, command, name, written, encoding):
    folder = here / "a job"
    (folder / name).parent.mkdir(parents=True)
    (here / "survey.sgy").rename(folder / name)
    (folder / "job.yaml").write_bytes(f"input: {written}\noutput: out\\a.zarr\n".encode(encoding))
    outcome = command("run", "a job/job.yaml")
    assert outcome.status == 0
    assert (folder / "out" / "a.zarr" / "zarr.json").exists()
    assert (f"read as {encoding}" in outcome.err) == encoding.startswith("cp")


def test_aliases_and_merge_keys(here):
    text = JOB.replace(
        "{interval: 2}", "&fine {interval: 2, end: 9}\n  - resample: {<<: *fine, end: 5}"
    )
    assert loaded(text).steps[2].arguments.stated() == {"interval": 2, "end": 5}


LAUGHS = "a0: &a0 [x, x]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [{', '.join([f'*a{n}'] * 9)}]\n" for n in range(12)
)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (JOB + "#" * MOST_BYTES, "limit is 128,000 bytes"),
        (LAUGHS, "limit of 50,000 values"),
        (f"a: &a {'x' * 9000}\nb: [{'*a, ' * 200}]", "1,000,000 characters"),
        ("- " * 5000, "nested"),
        ("", "regrid init"),
        (codecs.BOM_UTF16_LE + b"i\0n", "UTF-8"),
    ],
    ids=["large", "aliases", "long aliases", "deep", "empty", "cut"],
)
def test_what_is_no_job_is_refused(here, content, words):
    with pytest.raises(InputError, match=words):
        loaded(content)


@pytest.mark.parametrize("name", ["survey.sgy", "gone.yaml", "."])
def test_another_file_in_place_of_the_job(here, command, name):
    outcome = command("run", name)
    assert outcome.status == 2
    assert name in outcome.err


def test_a_damaged_job_loads_or_is_refused_with_its_line(here):
    dice, refused = random.Random(0), 0
    for _ in range(150):
        text = list(JOB)
        for _ in range(dice.randint(1, 3)):
            text[dice.randrange(len(text))] = dice.choice([*"\n\t :-[]{}&*!|>'\"%@,?#\\~1é", ""])
        try:
            loaded("".join(text))
        except InputError as error:
            assert str(error).startswith("job.yaml, line ")
            refused += 1
    assert 100 < refused < 150
