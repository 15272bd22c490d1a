"""Where the traces lie in a file, settled between its headers and its size."""

import itertools
import math
import os
import re
import struct
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from regrid.errors import InputError
from regrid.files.segy.fields import HEADER_BYTES, SAMPLES
from regrid.files.segy.formats import FORMATS, IEEE, OBSOLETE
from regrid.files.segy.records import FileLayout
from regrid.files.segy.text import TEXT_BYTES, decode_text

FILE_HEADER_BYTES = 3600
_MOST_STANZAS = 10_000


@dataclass(frozen=True)
class FileHeader:
    """What a file says about itself. ``revision`` is None for Seismic Unix, which says nothing."""

    revision: int | None = None
    text: str = ""
    samples: int = 0
    interval: float = 0
    units: str | None = None


def read_layout(path: Path, code: int | None = None) -> tuple[FileLayout, FileHeader]:
    """The layout of a SEG-Y or SU file. ``code`` replaces the sample format that it states."""
    with path.open("rb") as file:
        status = os.fstat(file.fileno())
        blank = FileLayout(path, status.st_size, status.st_mtime_ns, ">", FORMATS[IEEE], 0)
        if path.suffix.lower() == ".su" and (layout := _su_layout(file, blank)):
            return layout, FileHeader()
        try:
            return _segy_layout(file, blank, code)
        except InputError:
            if layout := _su_layout(file, blank):
                return layout, FileHeader()
            if path.suffix.lower() == ".su":
                raise _su_error(file, blank) from None
            raise


def looks_like_segy(path: Path) -> bool:
    """Whether a file begins with a binary header, or is made of SU traces."""
    with path.open("rb") as file:
        blank = FileLayout(path, path.stat().st_size, 0, ">", FORMATS[IEEE], 0)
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
    """Whether trace headers recur where the layout has them, judged by their sample counts."""
    last = layout.count - 1
    stated = {_stated_samples(file, layout, k) for k in (0, min(1, last), last // 2, last)}
    return len(stated) == 1 and stated != {0}


def _segy_layout(
    file: BinaryIO, blank: FileLayout, code: int | None
) -> tuple[FileLayout, FileHeader]:
    name, size = blank.path.name, blank.size
    if size < FILE_HEADER_BYTES:
        raise InputError(
            f"{name} has {size} bytes, and the headers of a SEG-Y file alone take "
            f"{FILE_HEADER_BYTES}. It is truncated, or not SEG-Y. Copy or export it again."
        )
    byte_order, code = _encoding(file, blank, code)

    def number(byte: int, kind: str) -> Any:
        return _number(file, byte, byte_order + kind)

    # Programs disagree on which of the two bytes holds the major revision.
    revision = max(number(3501, "B"), number(3502, "B"))
    revision = revision if revision <= 2 else 0
    file.seek(0)
    header = FileHeader(
        revision=revision,
        text=decode_text(file.read(TEXT_BYTES)),
        samples=(revision == 2 and max(number(3269, "i"), 0)) or number(3221, "H"),
        interval=number(3217, "H"),
        units={1: "m", 2: "ft"}.get(number(3255, "h")),
    )
    starts = [FILE_HEADER_BYTES + TEXT_BYTES * _stanzas(file, number(3505, "h")), FILE_HEADER_BYTES]
    extensions, count, end = [0], 0, size
    if revision == 2:
        if 1e-6 < number(3273, "d") < 1e12:
            header = replace(header, interval=number(3273, "d"))
        if FILE_HEADER_BYTES <= number(3521, "Q") < size:
            starts.insert(0, number(3521, "Q"))
        # The count of extra trace headers has four bytes in revision 2.0, and two in 2.1.
        extensions = [number(3507, "H") or number(3509, "H"), 0]
        count, trailers = number(3513, "Q"), number(3529, "i")
        end -= TEXT_BYTES * max(trailers, 0)
    blank = replace(blank, byte_order=byte_order, format=FORMATS[code])
    options = []
    for start, extra in itertools.product(starts, extensions):
        placed = replace(blank, start=start, header_bytes=HEADER_BYTES * (1 + extra))
        for samples in (header.samples, _stated_samples(file, placed, 0)):
            options.append(replace(placed, samples=samples))
    stated = options[0] if header.samples else options[1]
    if count and stated.samples:
        expected = stated.start + count * stated.trace_bytes
        if expected > end:
            raise _size_error(stated, count, expected + size - end)
        end = expected if trailers < 0 else end
    fitting = [layout for option in options if (layout := _filled(option, end))]
    # Headers also recur at every multiple of the true length, so the shortest comes first.
    for layout in sorted(fitting, key=lambda layout: layout.trace_bytes):
        if _repeats(file, layout) and (layout.count > 1 or layout is fitting[0]):
            return layout, header
    _refuse_varying_lengths(file, stated, end)
    if layout := _filled(stated, end):
        return layout, header
    if end == stated.start:
        raise InputError(
            f"{name} has {size} bytes of headers and no traces; one trace would make it "
            f"{size + stated.trace_bytes}. Export it again."
        )
    if not stated.samples:
        raise InputError(
            f"{name} ({size} bytes) gives no sample count, in its binary header or in its first "
            "trace header. It is damaged, or not SEG-Y. Export it again."
        )
    count = max(math.ceil((end - stated.start) / stated.trace_bytes), 1)
    raise _size_error(stated, count, stated.start + count * stated.trace_bytes + size - end)


def _encoding(file: BinaryIO, blank: FileLayout, assumed: int | None) -> tuple[str, int]:
    """The byte order and the sample format. A format code is small in only one byte order."""
    name = blank.path.name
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


def _stanzas(file: BinaryIO, stated: int) -> int:
    """The number of extended text headers. -1 means that they run to an EndText stanza."""
    if stated != -1:
        return max(stated, 0)
    file.seek(FILE_HEADER_BYTES)
    for count in range(1, _MOST_STANZAS):
        raw = file.read(TEXT_BYTES)
        for encoding in ("cp037", "latin-1"):
            if re.search(r"\(\(\s*(seg\s*:)?\s*end\s*text", raw.decode(encoding), re.I):
                return count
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
            f"{layout.path.name} has traces of {min(lengths)} to {max(lengths)} samples, and one "
            "length is needed. Export it with fixed-length traces."
        )


def _size_error(layout: FileLayout, count: int, expected: int) -> InputError:
    return InputError(
        f"{layout.path.name} has {layout.size} bytes, but {count} traces of {layout.samples} "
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
    fitting = (_filled(option, blank.size) for option in _su_options(file, blank))
    return next((layout for layout in fitting if layout and _repeats(file, layout)), None)


def _su_error(file: BinaryIO, blank: FileLayout) -> InputError:
    layout = _su_options(file, blank)[0]
    _refuse_varying_lengths(file, layout, blank.size)
    count = blank.size // layout.trace_bytes + 1
    return _size_error(layout, count, count * layout.trace_bytes)
