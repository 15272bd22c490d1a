"""The layout of a file: byte order, sample format, and the start, length and number of traces.

Headers are often wrong, so each layout that they allow is checked against the size of the file.
"""

import itertools
import math
import re
import struct
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from regrid.errors import InputError, warn
from regrid.files.segy.fields import HEADER_BYTES, INTERVAL, SAMPLES
from regrid.files.segy.sample_formats import FORMATS, IEEE, OBSOLETE, SampleFormat
from regrid.files.segy.source import FileLayout
from regrid.files.segy.storage import StoredFile, stored_file
from regrid.files.segy.text import TEXT_BYTES, decode_text

FILE_HEADER_BYTES = 3600
_MOST_STANZAS = 10_000
#: The signed and the unsigned format of each size of integer that is recognized under a wrong code.
_SMALL_INTEGERS = {1: (8, 16), 2: (3, 11)}


@dataclass(frozen=True)
class FileHeader:
    """The text and binary headers. Seismic Unix has neither, and its ``revision`` is None."""

    revision: int | None = None
    text: str = ""
    samples: int = 0
    interval: float = 0
    units: str | None = None
    #: The fields that every revision has, in bytes 3201 to 3260, as big-endian.
    binary: bytes = b""


def read_layout(stored: StoredFile, code: int | None = None) -> tuple[FileLayout, FileHeader]:
    """The layout of a SEG-Y or SU file. ``code`` replaces the sample format that it states."""
    blank, named_su = FileLayout(stored, ">", FORMATS[IEEE], 0), stored.name.lower().endswith(".su")
    with stored.stream() as file:
        if named_su and (layout := _su_layout(file, blank)):
            return layout, FileHeader()
        try:
            return _segy_layout(file, blank, code)
        except InputError:
            if layout := _su_layout(file, blank):
                return layout, FileHeader()
            if named_su:
                raise _su_error(file, blank) from None
            raise


def looks_like_segy(path: Path) -> bool:
    """Whether a file begins with a binary header, or is made of SU traces."""
    with path.open("rb") as file:
        blank = FileLayout(stored_file(path), ">", FORMATS[IEEE], 0)
        codes = {_number(file, 3225, byte_order + "H") for byte_order in "><"}
        if codes & {*FORMATS, OBSOLETE} - {9, 10}:  # These two are a tab and a line end in UTF-16.
            return True
        file.seek(0)
        return b"\0" * 4 in file.read(FILE_HEADER_BYTES) and bool(
            codes & {9, 10} or _su_layout(file, blank)
        )


def _number(file: BinaryIO, byte: int, kind: str) -> Any:
    """The number at a byte of the file, counted from 1. Past the end it is zero."""
    file.seek(byte - 1)
    size = struct.calcsize(kind)
    return struct.unpack(kind, file.read(size).ljust(size, b"\0"))[0]


def _stated_samples(file: BinaryIO, layout: FileLayout, trace: int) -> int:
    byte = layout.start + trace * layout.trace_bytes + SAMPLES.byte
    return int(_number(file, byte, layout.byte_order + "H"))


def _filled(layout: FileLayout, end: int) -> FileLayout | None:
    """The layout with its count, if whole traces fill the file up to ``end``."""
    count, rest = divmod(end - layout.start, layout.trace_bytes)
    return replace(layout, count=count) if layout.samples and count > 0 and not rest else None


def _repeats(file: BinaryIO, layout: FileLayout) -> bool:
    """Whether trace headers recur where the layout has them, judged by their sampling."""
    last = layout.count - 1
    traces = (0, min(1, last), last // 2, last)
    stated = {_stated_samples(file, layout, k) for k in traces}
    if stated == {0} and last > 1:
        places = (layout.start + k * layout.trace_bytes + INTERVAL.byte for k in traces)
        stated = {_number(file, byte, "H") for byte in places}
    return len(stated) == 1 and stated != {0}


def _repeats_among_blanks(file: BinaryIO, layout: FileLayout) -> bool:
    """Whether trace headers recur, if those of padding may be blank."""
    traces = np.unique(np.linspace(0, layout.count - 1, 64).astype(int)).tolist()
    stated = [count for k in traces if (count := _stated_samples(file, layout, k))]
    return len(stated) > 1 and set(stated) == {layout.samples}


def _segy_layout(
    file: BinaryIO, blank: FileLayout, assumed: int | None
) -> tuple[FileLayout, FileHeader]:
    if blank.size < FILE_HEADER_BYTES:
        raise InputError(
            f"{blank.file.name} has {blank.size} bytes, and the headers of a SEG-Y file alone take "
            f"{FILE_HEADER_BYTES}. It is truncated, or not SEG-Y. Copy or export it again."
        )
    byte_order, code = _encoding(file, blank, assumed)
    blank = replace(blank, byte_order=byte_order, format=FORMATS[code])
    header = _file_header(file, byte_order)
    options = _options(file, blank, header)
    stated = options[0] if header.samples else options[1]
    count, end = 0, blank.size
    if header.revision == 2:
        count, trailers = (
            _number(file, 3513, byte_order + "Q"),
            _number(file, 3529, byte_order + "i"),
        )
        end -= TEXT_BYTES * max(trailers, 0)
        if trailers < 0 and count and stated.samples:  # Trailers of unknown number follow.
            end = min(end, stated.start + count * stated.trace_bytes)
    layout = _fitting(file, options, stated, end, trust_format=assumed is not None)
    found = layout or stated
    if found.samples and (expected := found.start + count * found.trace_bytes) > end and count:
        raise _size_error(found, count, expected + blank.size - end)
    if layout is None:
        raise _misfit_error(stated, end)
    if layout.format != stated.format:
        layout = _with_true_format(layout, stated.format)
    return layout, header


def _file_header(file: BinaryIO, byte_order: str) -> FileHeader:
    def number(byte: int, kind: str) -> Any:
        return _number(file, byte, byte_order + kind)

    # Programs disagree on which of the two bytes holds the major revision.
    revision = max(number(3501, "B"), number(3502, "B"))
    revision = revision if revision <= 2 else 0
    exact = revision == 2 and 1e-6 < number(3273, "d") < 1e12
    file.seek(TEXT_BYTES)
    binary = struct.pack(">3i24h", *struct.unpack(byte_order + "3i24h", file.read(60)))
    file.seek(0)
    return FileHeader(
        binary=binary,
        revision=revision,
        text=decode_text(file.read(TEXT_BYTES)),
        samples=(revision == 2 and max(number(3269, "i"), 0)) or number(3221, "H"),
        interval=number(3273, "d") if exact else number(3217, "H"),
        units={1: "m", 2: "ft"}.get(number(3255, "h")),
    )


def _options(file: BinaryIO, blank: FileLayout, header: FileHeader) -> list[FileLayout]:
    """The possible layouts. The first two take the binary and the trace header's sample count."""

    def number(byte: int, kind: str) -> Any:
        return _number(file, byte, blank.byte_order + kind)

    starts = [FILE_HEADER_BYTES + TEXT_BYTES * n for n in _stanza_counts(file, number(3505, "h"))]
    extensions = [0]
    if header.revision == 2:
        if FILE_HEADER_BYTES <= number(3521, "Q") < blank.size:
            starts.insert(0, number(3521, "Q"))
        # Revision 2.0 counts the extra trace headers in four bytes. Revision 2.1 keeps the first
        # two for that, and has the survey type in the others.
        short, minor = number(3507, "H"), min(number(3501, "B"), number(3502, "B"))
        extensions = [short or (0 if minor else number(3509, "H")), 0, number(3509, "H")]
    options = []
    for start, extra in itertools.product(dict.fromkeys(starts), dict.fromkeys(extensions)):
        placed = replace(blank, start=start, header_bytes=HEADER_BYTES * (1 + extra))
        for samples in (header.samples, _stated_samples(file, placed, 0)):
            options.append(replace(placed, samples=samples))
    return options


def _fitting(
    file: BinaryIO, options: list[FileLayout], stated: FileLayout, end: int, trust_format: bool
) -> FileLayout | None:
    """The layout whose traces fill the file up to ``end``, and best match its trace headers."""
    fitting = [layout for option in options if (layout := _filled(option, end))]
    resized = [
        layout
        for option in ([] if trust_format else options)
        for code in (8, 3, IEEE, 6)
        if FORMATS[code].size != stated.format.size
        and (layout := _filled(replace(option, format=FORMATS[code]), end))
        and layout.count > 1
    ]
    # Headers also recur at every multiple of the true length, so the shortest comes first. And a
    # false extended header can hide a whole number of traces, so the earliest start does.
    for layout in sorted(fitting + resized, key=lambda layout: (layout.trace_bytes, layout.start)):
        if _repeats(file, layout) and (layout.count > 1 or layout is fitting[0]):
            return layout
    for layout in fitting + resized:
        if _repeats_among_blanks(file, layout):
            return layout
    _refuse_varying_lengths(file, stated, end)
    return _filled(stated, end)


def _with_true_format(layout: FileLayout, stated: SampleFormat) -> FileLayout:
    """The layout of a file whose samples have another size than its format code says."""
    size = layout.format.size
    found = f"{layout.file.name} states {stated.name}s, but its traces have {size}-byte samples"
    if size not in _SMALL_INTEGERS:
        codes = [f"{code} for {one.name}s" for code, one in FORMATS.items() if one.size == size]
        raise InputError(f"{found}. Give assume={{'format': ...}} with {', '.join(codes)}.")
    raw = layout.raw_samples(np.linspace(0, layout.count - 1, 16).astype(int))

    def roughness(code: int) -> float:
        """With the wrong sign convention, a trace jumps across the whole range at every turn."""
        values = raw.view(f"{layout.byte_order}{FORMATS[code].kind}{size}")
        return float(np.abs(np.diff(values.astype(float))).sum())

    code, other = sorted(_SMALL_INTEGERS[size], key=roughness)
    warn(
        f"{found}, and are read as {FORMATS[code].name}s. Confirm that with "
        f"assume={{'format': {code}}}, or give {other} for {FORMATS[other].name}s."
    )
    return replace(layout, format=FORMATS[code])


def _misfit_error(stated: FileLayout, end: int) -> InputError:
    name, size = stated.file.name, stated.size
    if not stated.samples:
        return InputError(
            f"{name} ({size} bytes) gives no sample count, in its binary header or in its first "
            "trace header. It is damaged, or not SEG-Y. Export it again."
        )
    if end == stated.start:
        return InputError(
            f"{name} has {size} bytes of headers and no traces; one trace would make it "
            f"{size + stated.trace_bytes}. Export it again."
        )
    count = max(math.ceil((end - stated.start) / stated.trace_bytes), 1)
    return _size_error(stated, count, stated.start + count * stated.trace_bytes + size - end)


def _encoding(file: BinaryIO, blank: FileLayout, assumed: int | None) -> tuple[str, int]:
    """The byte order and the sample format. A format code is small in only one byte order."""
    name = blank.file.name
    if _number(file, 3297, ">I") == 0x02010403:
        raise InputError(f"{name} has its bytes swapped in pairs. Undo that with dd conv=swab.")
    codes = {byte_order: _number(file, 3225, byte_order + "H") for byte_order in "><"}
    byte_order = min(codes, key=lambda order: (codes[order], _number(file, 3221, order + "H")))
    code = assumed or codes[byte_order]
    if code == OBSOLETE:
        raise InputError(
            f"{name} states sample format 4, fixed point with gain, which is obsolete and is not "
            "read. If its samples are really floats, say so: assume={'format': 5} for IEEE, or 1 "
            "for IBM."
        )
    if code not in FORMATS:
        raise InputError(
            f"{name} is not SEG-Y or SU. Its {blank.size} bytes should be {FILE_HEADER_BYTES} of "
            f"headers and then whole traces, but bytes 3225-3226 hold {codes['>']}, which is no "
            "sample format. If only that code is wrong, give it, as in assume={'format': 1}."
        )
    return byte_order, code


def _stanza_counts(file: BinaryIO, stated: int) -> list[int]:
    """How many extended text headers there may be, the likeliest first.

    A stated count of -1 means that they run to an EndText stanza.
    """
    if stated == -1:
        stated = _stanzas_to_end_text(file)
    stated, seen = max(stated, 0), 0
    while seen < _MOST_STANZAS and _is_text(_stanza(file, seen)):
        seen += 1
    # A stanza of a program's own may hold anything, but a trace header there disproves the count.
    after = _stanza(file, seen)
    disproved = seen > stated or (any(after[:HEADER_BYTES]) and b"\0" * 4 in after[:HEADER_BYTES])
    return [seen, stated, 0] if disproved else [stated, seen, 0]


def _stanza(file: BinaryIO, index: int) -> bytes:
    file.seek(FILE_HEADER_BYTES + TEXT_BYTES * index)
    return file.read(TEXT_BYTES)


def _is_text(raw: bytes) -> bool:
    """Whether a block begins with text. A trace header has control codes among its first bytes."""
    start = raw[:HEADER_BYTES].rstrip(b"\0")
    return len(raw) == TEXT_BYTES and len(start) > 4 and min(start) >= ord("\t")


def _stanzas_to_end_text(file: BinaryIO) -> int:
    for index in range(_MOST_STANZAS):
        if not (raw := _stanza(file, index)):
            break
        for encoding in ("cp037", "latin-1"):
            if re.search(r"\(\(\s*(seg\s*:)?\s*end\s*text", raw.decode(encoding), re.I):
                return index + 1
    return 0


def _refuse_varying_lengths(file: BinaryIO, layout: FileLayout, end: int) -> None:
    """Follow each trace's own sample count. If that ends with the file, the lengths vary."""
    lengths, place = set(), layout.start
    for _ in range(100_000):
        samples = _number(file, place + SAMPLES.byte, layout.byte_order + "H")
        if place >= end or not samples:
            break
        lengths.add(samples)
        place += layout.header_bytes + samples * layout.format.size
    if len(lengths) > 1 and (place == end or (place < end and samples)):
        raise InputError(
            f"{layout.file.name} has traces of {min(lengths)} to {max(lengths)} samples, and one "
            "length is needed. Export it with fixed-length traces."
        )


def _size_error(layout: FileLayout, count: int, expected: int) -> InputError:
    return InputError(
        f"{layout.file.name} has {layout.size} bytes, but {count} traces of {layout.samples} "
        f"samples ({layout.format.name}) need {expected}. It is truncated, or its headers are "
        "wrong. Copy or export it again."
    )


def _su_options(file: BinaryIO, blank: FileLayout) -> list[FileLayout]:
    """Both byte orders, the likelier first: header numbers are small, and samples moderate."""

    def oddness(layout: FileLayout) -> float:
        file.seek(0)
        raw = file.read(min(layout.trace_bytes, blank.size // 4 * 4))
        numbers = np.frombuffer(raw[:28], layout.byte_order + "u4")
        exponents = np.frombuffer(raw[HEADER_BYTES:], layout.byte_order + "u4") >> 23 & 0xFF
        return float(np.sum(numbers >= 2**24) + np.sum((exponents > 190) | (exponents < 64)))

    options = [replace(blank, byte_order=byte_order) for byte_order in "<>"]
    options = [replace(option, samples=_stated_samples(file, option, 0)) for option in options]
    shortest = min(option.samples for option in options)
    return sorted(options, key=lambda option: oddness(replace(option, samples=shortest)))


def _su_layout(file: BinaryIO, blank: FileLayout) -> FileLayout | None:
    file.seek(0)
    if b"\0\0" not in file.read(HEADER_BYTES):  # Text can repeat like traces.
        return None
    fitting = [one for option in _su_options(file, blank) if (one := _filled(option, blank.size))]
    tests = (_repeats, _repeats_among_blanks)
    return next((layout for test in tests for layout in fitting if test(file, layout)), None)


def _su_error(file: BinaryIO, blank: FileLayout) -> InputError:
    layout = _su_options(file, blank)[0]
    _refuse_varying_lengths(file, layout, blank.size)
    count = blank.size // layout.trace_bytes + 1
    return _size_error(layout, count, count * layout.trace_bytes)
