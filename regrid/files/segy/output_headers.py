"""The text, binary and trace headers of the files that this package writes."""

import math
import struct
import textwrap
from collections import Counter
from importlib.metadata import version

import numpy as np
from numpy.typing import ArrayLike, NDArray

from regrid.arrays import Array, Integers, Mask
from regrid.dataset.axes import TRACE_HEADER
from regrid.errors import warn
from regrid.files.segy import fields
from regrid.files.segy.encoding import Encoding
from regrid.files.segy.kept_headers import updated_headers
from regrid.files.segy.layout import FILE_HEADER_BYTES
from regrid.files.segy.plan import POSITIONS, Form, Plan, extra_column, held_values
from regrid.files.segy.positions import ARC_SECONDS
from regrid.files.segy.sample_formats import FORMATS
from regrid.files.segy.text import (
    CARD,
    CRS_LABEL,
    FIELD_LABEL,
    GATHER_LABEL,
    MUTES_LABEL,
    NULL_LABEL,
    QUANTITY_LABEL,
    SCALE_LABEL,
    SIGNATURE,
    STEP_LABEL,
    TEXT_BYTES,
    VECTORS_LABEL,
)

_CARDS = TEXT_BYTES // CARD
_UNIT_NAMES = {"m": "METRES", "ft": "FEET", "degrees": "DEGREES, STORED AS SECONDS OF ARC"}
_AS_RECORDED, _ENSEMBLES, _STACKED = 1, 2, 4


def file_header(plan: Plan, encoding: Encoding, clipped: int) -> bytes:
    """All that comes before the traces: our text, the binary header, and the original text."""
    text = _text_header(plan, encoding, clipped).encode("cp037", "replace")
    return text + _binary_header(plan.form) + plan.original_text.encode("cp037", "replace")


def _text_header(plan: Plan, encoding: Encoding, clipped: int) -> str:
    """Forty cards that describe the sampling, the bin grid, the header bytes and the steps."""
    form, sampling = plan.form, plan.form.sampling
    start, step, unit = sampling.start, sampling.step, (sampling.units or "").upper()
    lines = [
        f"{SIGNATURE} {version('seismic-regrid')}",
        f"VARIABLE: {encoding.variable}",
        f"TRACES: {np.prod(form.shape)}  SAMPLES: {sampling.count}  "
        f"FORMAT: {FORMATS[encoding.code].name.upper()}",
        f"DOMAIN: {sampling.dim.upper()}  FIRST SAMPLE: {start:.10g} {unit}  "
        f"SAMPLE INTERVAL: {step:.9g} {unit}",
        f"MAP UNIT: {_UNIT_NAMES.get(form.units or '', (form.units or 'not stated').upper())}",
        *_sample_lines(encoding, clipped),
        *_grid_lines(form),
    ]
    if "offset" in form.dims:
        offsets = plan.columns["offset"].ravel()
        lines.append(f"{GATHER_LABEL} {len(offsets)}, {offsets[0]:.0f} TO {offsets[-1]:.0f}")
    if "offset_vector" in form.dims:
        lines.append(f"{VECTORS_LABEL} {form.shape[-1]}")
    lines += _byte_lines(plan) + ([MUTES_LABEL] if form.muted else [])
    if form.crs:
        crs, width = " ".join(form.crs.split()), CARD - 4 - len(CRS_LABEL)
        parts = [CRS_LABEL + crs[k : k + width] for k in range(0, len(crs), width)]
        if len(lines) + len(parts) <= _CARDS - 2 - bool(plan.steps):
            lines += parts
        else:
            warn("The crs is too long for the text header, and is left out. Use its EPSG code.")
    lines += _step_lines(plan.steps, _CARDS - 2 - len(lines))
    extras = ", ".join(f"{name} AT BYTE {field.spelling}" for name, field in form.extras.items())
    lines += _wrapped(FIELD_LABEL, extras, _CARDS - 2 - len(lines))
    revision = "SEG Y REV1" if sampling.revision == 1 else "SEG-Y_REV2.0"
    lines += [""] * (_CARDS - 2 - len(lines)) + [revision, "END TEXTUAL HEADER"]
    text = "".join(f"C{k:2d} {line}".ljust(CARD)[:CARD] for k, line in enumerate(lines, 1))
    return "".join(c if c.isprintable() else " " for c in text)


def _sample_lines(encoding: Encoding, clipped: int) -> list[str]:
    lines = [QUANTITY_LABEL + encoding.quantity.upper()] if encoding.quantity else []
    if encoding.limits:
        lines += [f"{SCALE_LABEL}{encoding.scale!r}", f"CLIPPED SAMPLES: {clipped}"]
    return lines + ([f"{NULL_LABEL}{encoding.null!r}"] if encoding.marks_absence else [])


def _step_lines(steps: list[str], room: int) -> list[str]:
    """The steps with their arguments, or without them if there is too little room."""
    lines = _wrapped(STEP_LABEL, ", ".join(steps), _CARDS)
    names = ", ".join(step.partition("(")[0] for step in steps)
    return lines if len(lines) <= room else _wrapped(STEP_LABEL, names, room)


def _wrapped(label: str, text: str, most: int) -> list[str]:
    lines = textwrap.wrap(text, CARD - 4 - len(label), max_lines=most) if most > 0 else []
    return [label + line for line in lines]


def _grid_lines(form: Form) -> list[str]:
    if (grid := form.grid) is None:
        return []
    digits = 8 if form.units == "degrees" else 2
    lines = [
        f"{name} RANGE: {numbers[0]:.0f} TO {numbers[-1]:.0f}, STEP {step:.0f}, SPACING {size:.7g}"
        for name, numbers, step, size in zip(
            ("INLINE", "CROSSLINE"),
            (grid.inlines, grid.crosslines),
            grid.step,
            grid.spacing,
            strict=True,
        )
    ]
    skew = f", SKEW {grid.skew:.5f}" if grid.skew else ""
    return [
        f"BIN GRID: {grid.shape[0]} BY {grid.shape[1]}, {grid.handedness.upper()}-HANDED{skew}",
        *lines,
        f"AZIMUTH OF RISING CROSSLINE INDEX: {grid.azimuth:.6f} DEGREES FROM GRID NORTH",
        f"CORNERS:{'INLINE':>12}{'CROSSLINE':>12}{'X':>17}{'Y':>17}",
        *(f"{i:20.0f}{j:12.0f}{x:17.{digits}f}{y:17.{digits}f}" for i, j, x, y in grid.corners),
    ]


def _byte_lines(plan: Plan) -> list[str]:
    lines = {
        "inline": "INLINE: BYTES 189-192",
        "crossline": "CROSSLINE: BYTES 193-196",
        "cdp_x": "CDP X: BYTES 181-184  CDP Y: BYTES 185-188  SCALAR: BYTES 71-72",
        "source_x": "SOURCE POSITION: BYTES 73-80  RECEIVER POSITION: BYTES 81-88",
        "offset": "OFFSET: BYTES 37-40",
    }
    form = plan.form
    nearest = "NEAREST INPUT TRACE" if form.origin and form.origin.moved else "INPUT"
    return [
        "TRACE HEADER POSITIONS",
        *(line for name, line in lines.items() if name in plan.columns),
        "DELAY: BYTES 109-110  ITS SCALAR: BYTES 215-216",
        f"DEAD TRACES ARE {'NULL' if form.encoding.null else 'ZEROS'}, WITH CODE 2 IN BYTES 29-30",
        *(["OTHER TRACE HEADER FIELDS ARE THOSE OF THE " + nearest] if form.origin else []),
        *(
            ["THE ORIGINAL TEXT FOLLOWS AS AN EXTENDED TEXTUAL HEADER"]
            if plan.original_text
            else []
        ),
    ]


def _binary_header(form: Form) -> bytes:
    """The 400 bytes that follow the text."""
    sampling, gathers = form.sampling, form.gathers
    fold = min(form.shape[-1], 2**15 - 1) if gathers else 1
    length = form.units if form.units in ("m", "ft") else sampling.units
    count, interval = sampling.short
    values: dict[int, tuple[str, float]] = {
        3201: ("i", 1),  # job
        3205: ("i", 1),  # line
        3209: ("i", 1),  # reel
        3213: ("h", fold),  # traces in an ensemble
        3217: ("H", interval),
        3219: ("H", interval),
        3221: ("H", count),
        3223: ("H", count),
        3225: ("h", form.encoding.code),
        3227: ("h", fold),
        3229: ("h", _AS_RECORDED if "trace" in form.dims else _ENSEMBLES if gathers else _STACKED),
        3255: ("h", 2 if length == "ft" else 1),
        3501: ("B", sampling.revision),
        3503: ("h", 1),  # all traces have one length
        3505: ("h", (form.start - FILE_HEADER_BYTES) // TEXT_BYTES),  # extended text headers
    }
    if sampling.revision == 2:
        values |= {
            3269: ("i", sampling.count),
            3273: ("d", sampling.interval),
            3297: ("i", 0x01020304),  # shows the byte order
            3513: ("Q", math.prod(form.shape)),
            3521: ("Q", form.start),
        }
    raw = bytearray(400)
    if form.origin and (kept := bytes.fromhex(form.origin.binary)[:60]):
        raw[: len(kept)] = kept
        # The job, line and reel, and the sampling of the field recording, do not change.
        unchanged = [3201, 3205, 3209, 3219, 3223]
        if "trace" in form.dims and not form.origin.moved:
            unchanged += [3213, 3227, 3229]
        values = {byte: value for byte, value in values.items() if byte not in unchanged}
        if 3213 in values:
            values[3215] = ("h", 0)  # auxiliary traces in an ensemble
    for byte, (kind, value) in values.items():
        struct.pack_into(">" + kind, raw, byte - TEXT_BYTES - 1, value)
    return bytes(raw)


def trace_headers(
    form: Form, index: Integers, columns: dict[str, Array], counts: Counter[str]
) -> NDArray[np.uint8]:
    """The headers of the traces with these indices along ``form.dims``, one row for each dim.

    ``counts`` gets the number of values that were rounded, under the key of their column.
    """
    if form.grid is not None:
        columns = columns | _centres(form, index, columns)
    headers = _fresh_headers(form, index, columns)
    if form.origin:
        headers = updated_headers(form, columns[TRACE_HEADER], headers, columns)
    for name, field in form.extras.items():
        values = columns[extra_column(name)]
        if name in POSITIONS:
            scalar = fields.SCALAR.read(headers, ">")
            values = np.rint(
                values
                * (3600 if form.units == "degrees" else 1)
                / fields.scaled(np.ones(len(values)), scalar)
            )
        field.write(headers, held := held_values(name, field, values))
        counts[extra_column(name)] += int(np.count_nonzero(np.abs(held - values * 1.0) > 1e-3))
    return headers


def flag_dead(headers: NDArray[np.uint8], live: Mask, unflagged: Mask) -> None:
    """Make the trace codes say which traces are live. Dead ones may be left ``unflagged``."""
    code = fields.TRACE_CODE.read(headers, ">")
    dead = np.isin(code, (fields.DEAD, fields.DUMMY))
    flagged = dead | np.isin(code, fields.AUXILIARY) | unflagged
    code = np.where(live, np.where(dead, fields.LIVE, code), np.where(flagged, code, fields.DEAD))
    fields.TRACE_CODE.write(headers, code)


def _fresh_headers(form: Form, index: Integers, columns: dict[str, Array]) -> NDArray[np.uint8]:
    """The headers of live traces, from the Dataset's coordinates alone."""
    sampling, degrees = form.sampling, form.units == "degrees"
    number = np.ravel_multi_index(tuple(index), form.shape)
    values: dict[fields.Field, ArrayLike] = {
        fields.IN_LINE_SEQUENCE: 1 + number % np.prod(form.shape[1:] or form.shape),
        fields.IN_FILE_SEQUENCE: 1 + number,
        fields.IN_ENSEMBLE: 1 + index[-1] if form.gathers else 1,
        fields.TRACE_CODE: fields.LIVE,
        fields.DATA_USE: 1,
        fields.ELEVATION_SCALAR: form.elevation_scalar,
        fields.SCALAR: form.scalar,
        fields.UNIT_CODE: ARC_SECONDS if degrees else 1,
        fields.DELAY: sampling.delay,
        fields.TIME_SCALAR: sampling.scalar,
        fields.SAMPLES: sampling.short[0],
        fields.INTERVAL: sampling.short[1],
    }
    # Programs older than revision 1 look for the line numbers at 9 and 21, and the bin at 73.
    places = {
        "inline": (fields.INLINE, fields.RECORD),
        "crossline": (fields.CROSSLINE, fields.ENSEMBLE),
        "offset": (fields.OFFSET,),
    }
    if "shot" in columns:
        places |= {"shot": (fields.RECORD,), "inline": (fields.INLINE,)}
    for name, field in zip(POSITIONS, (*fields.CDP, *fields.SOURCE, *fields.RECEIVER), strict=True):
        places[name] = (field,)
    if "source_x" not in columns and "offset" not in columns:
        places["cdp_x"] += (fields.SOURCE[0], fields.RECEIVER[0])
        places["cdp_y"] += (fields.SOURCE[1], fields.RECEIVER[1])
    for name in places.keys() & columns.keys():
        scale = form.factor if name in POSITIONS else 1
        whole = np.rint(np.nan_to_num(columns[name].astype(float) * scale, posinf=0, neginf=0))
        values |= dict.fromkeys(places[name], whole)
    headers = np.zeros((len(number), fields.HEADER_BYTES), np.uint8)
    for field, value in values.items():
        field.write(headers, value)
    return headers


def _centres(form: Form, index: Integers, columns: dict[str, Array]) -> dict[str, Array]:
    """The positions as given, but from the grid where they are missing."""
    assert form.grid is not None
    given = np.array([columns["cdp_x"], columns["cdp_y"]], dtype=float)
    unset = ~np.isfinite(given).all(axis=0) | ~given.any(axis=0)
    x, y = np.where(unset, form.grid.to_map(index[0], index[1]), given)
    return {"cdp_x": x, "cdp_y": y}
