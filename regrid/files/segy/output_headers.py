"""The text, binary and trace headers of the files that this package writes."""

import struct
from importlib.metadata import version

import numpy as np
from numpy.typing import ArrayLike, NDArray

from regrid.arrays import Array, Integers
from regrid.errors import warn
from regrid.files.segy import fields
from regrid.files.segy.plan import POSITIONS, Form, Plan
from regrid.files.segy.positions import ARC_SECONDS
from regrid.files.segy.sample_formats import FORMATS
from regrid.files.segy.text import CARD, CRS_LABEL, GATHER_LABEL, MUTES_LABEL, SIGNATURE, TEXT_BYTES

_CARDS = TEXT_BYTES // CARD
_UNIT_NAMES = {"m": "METRES", "ft": "FEET", "degrees": "DEGREES, STORED AS SECONDS OF ARC"}
_AS_RECORDED, _ENSEMBLES, _STACKED = 1, 2, 4


def text_header(plan: Plan) -> bytes:
    """Forty EBCDIC cards that describe the sampling, the bin grid and the header bytes."""
    form, sampling = plan.form, plan.form.sampling
    start = float(fields.scaled(np.array(sampling.delay), sampling.scalar))
    step, unit = sampling.interval / 1000, (sampling.units or "").upper()
    lines = [
        f"{SIGNATURE} {version('seismic-regrid')}",
        f"VARIABLE: {form.variable}",
        f"TRACES: {np.prod(form.shape)}  SAMPLES: {sampling.count}  "
        f"FORMAT: {FORMATS[form.code].name.upper()}",
        f"DOMAIN: {sampling.dim.upper()}  FIRST SAMPLE: {start:.10g} {unit}  "
        f"SAMPLE INTERVAL: {step:g} {unit}",
        f"MAP UNIT: {_UNIT_NAMES.get(form.units or '', (form.units or 'not stated').upper())}",
        *_grid_lines(form),
    ]
    if "offset" in form.dims:
        offsets = plan.columns["offset"].ravel()
        lines.append(f"{GATHER_LABEL} {len(offsets)}, {offsets[0]:.0f} TO {offsets[-1]:.0f}")
    lines += _byte_lines(plan) + ([MUTES_LABEL] if form.muted else [])
    if form.crs:
        crs, width = " ".join(form.crs.split()), CARD - 4 - len(CRS_LABEL)
        parts = [CRS_LABEL + crs[k : k + width] for k in range(0, len(crs), width)]
        if len(lines) + len(parts) <= _CARDS - 2:
            lines += parts
        else:
            warn("The crs is too long for the text header, and is left out. Use its EPSG code.")
    lines += [""] * (_CARDS - 2 - len(lines)) + ["SEG Y REV1", "END TEXTUAL HEADER"]
    text = "".join(f"C{k:2d} {line}".ljust(CARD)[:CARD] for k, line in enumerate(lines, 1))
    return "".join(c if c.isprintable() else " " for c in text).encode("cp037", "replace")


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
    return [
        "TRACE HEADER POSITIONS",
        *(line for name, line in lines.items() if name in plan.columns),
        "DELAY: BYTES 109-110  ITS SCALAR: BYTES 215-216",
        "DEAD TRACES ARE ZEROS, WITH CODE 2 IN BYTES 29-30",
    ]


def binary_header(form: Form) -> bytes:
    """The 400 bytes that follow the text."""
    sampling, gathers = form.sampling, "offset" in form.dims
    fold = min(form.shape[-1], 2**15 - 1) if gathers else 1
    length = form.units if form.units in ("m", "ft") else sampling.units
    values = {
        3201: ("i", 1),  # job
        3205: ("i", 1),  # line
        3209: ("i", 1),  # reel
        3213: ("h", fold),  # traces in an ensemble
        3217: ("H", sampling.interval),
        3219: ("H", sampling.interval),
        3221: ("H", sampling.count),
        3223: ("H", sampling.count),
        3225: ("h", form.code),
        3227: ("h", fold),
        3229: ("h", _AS_RECORDED if "trace" in form.dims else _ENSEMBLES if gathers else _STACKED),
        3255: ("h", 2 if length == "ft" else 1),
        3501: ("H", 0x0100),  # revision 1.0
        3503: ("h", 1),  # all traces have one length
    }
    raw = bytearray(400)
    for byte, (kind, value) in values.items():
        struct.pack_into(">" + kind, raw, byte - TEXT_BYTES - 1, value)
    return bytes(raw)


def trace_headers(form: Form, index: Integers, columns: dict[str, Array]) -> NDArray[np.uint8]:
    """The headers of live traces with these indices along ``form.dims``, one row for each dim."""
    sampling, degrees = form.sampling, form.units == "degrees"
    number = np.ravel_multi_index(tuple(index), form.shape)
    values: dict[fields.Field, ArrayLike] = {
        fields.IN_LINE_SEQUENCE: 1 + number % np.prod(form.shape[1:] or form.shape),
        fields.IN_FILE_SEQUENCE: 1 + number,
        fields.IN_ENSEMBLE: 1 + index[-1] if "offset" in form.dims else 1,
        fields.TRACE_CODE: fields.LIVE,
        fields.DATA_USE: 1,
        fields.ELEVATION_SCALAR: 1,
        fields.SCALAR: -form.divisor,
        fields.UNIT_CODE: ARC_SECONDS if degrees else 1,
        fields.DELAY: sampling.delay,
        fields.TIME_SCALAR: sampling.scalar,
        fields.SAMPLES: sampling.count,
        fields.INTERVAL: sampling.interval,
    }
    if form.grid is not None:
        columns = columns | _centres(form, index, columns)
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
        scale = form.divisor * (3600 if degrees else 1) if name in POSITIONS else 1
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
