"""Map positions from trace headers: where they may be, how they are scaled, and their unit."""

from typing import NamedTuple

import numpy as np

from regrid.arrays import Array, Floats, Mask
from regrid.errors import warn
from regrid.files.segy import fields
from regrid.files.segy.fields import Field, Pair
from regrid.files.segy.headers import Headers, SegyFile

#: The unit of positions that are only line numbers.
LINES = "lines"
ARC_SECONDS, _DEGREES, _SEXAGESIMAL = 2, 3, 4
_LINE_FIELDS = tuple(Field(byte) for byte in (5, 9, 17, 21, 189, 193))
#: No map coordinate is larger, in metres or in feet.
_LARGEST = 2e8
_SAMPLED = 5000


class PositionFields(NamedTuple):
    """The fields of a position: one pair, or the two pairs that it lies midway between."""

    pairs: tuple[Pair, ...]
    reason: str

    def spellings(self) -> dict[str, int | str]:
        """The fields as a user would give them in ``headers``."""
        names = fields.PAIRED[:1] if len(self.pairs) == 1 else fields.PAIRED[1:]
        return {
            name: field.spelling
            for two, pair in zip(names, self.pairs, strict=True)
            for name, field in zip(two, pair, strict=True)
        }


def scalar_field(file: SegyFile) -> Field:
    """The field that scales the coordinates."""
    return file.chosen.get("scalar", fields.SCALAR)


def station_pairs(file: SegyFile) -> tuple[Pair, ...]:
    """The fields of the source and of the receiver, or nothing if the file lacks either."""
    pairs = tuple(
        (file.chosen[x], file.chosen[y]) if x in file.chosen else _as_stored(file, standard)
        for (x, y), standard in zip(
            fields.PAIRED[1:], (fields.SOURCE, fields.RECEIVER), strict=True
        )
    )
    if all(_is_set(file, pair) for pair in pairs):
        return pairs
    # A shot at the origin of a local system is all zeros. The offsets show that it is real.
    return pairs if _offsets_agree(file, pairs) else ()


def candidate_places(file: SegyFile) -> list[PositionFields]:
    """Where the traces' positions may be, the likeliest first."""
    chosen, declared, stations = file.chosen, file.declared.fields, station_pairs(file)
    if "x" in chosen:
        return [PositionFields(((chosen["x"], chosen["y"]),), "given")]
    if stations and ("source_x" in chosen or "receiver_x" in chosen):
        return [PositionFields(stations, "given")]
    standard = [fields.CDP, fields.SOURCE, fields.RECEIVER]
    if file.header.revision is None:  # SU has fields of its own after byte 180.
        standard = standard[1:] + standard[:1] * (not file.sample[fields.CDP[0]].max() > 9e8)
    places = [
        PositionFields((_as_stored(file, pair),), reason)
        for pairs, reason in (
            (zip(declared["x"], declared["y"], strict=False), "text header"),
            (standard, "data"),
        )
        for pair in pairs
    ]
    if stations:
        source = places.index(PositionFields((_as_stored(file, fields.SOURCE),), "data"))
        same = np.array_equal(
            read_pair(file, file.sample, stations[0]), read_pair(file, file.sample, stations[1])
        )
        places.insert(source + same, PositionFields(stations, "data"))
    places = [place for place in places if any(_is_set(file, pair) for pair in place.pairs)]
    sampled = {place: read_place(file, file.sample, place) for place in places}
    sizes = [_typical(sampled[place]).max() for place in places]
    # Numbers far smaller than those in other coordinate fields are line or station numbers.
    ranks = [
        (
            _copies_lines(file, place),
            place.reason == "data" and size < 0.02 * max(sizes),
            is_stuck(file, place, sampled[place]),
        )
        for place, size in zip(places, sizes, strict=True)
    ]
    return [
        place
        for (copied, *_), place in sorted(zip(ranks, places, strict=True), key=lambda two: two[0])
        if not copied or place.reason == "text header"
    ]


def is_stuck(file: SegyFile, place: PositionFields, positions: Floats) -> bool:
    """Whether several traces have one and the same position, and are not one CMP gather."""
    known = positions.any(axis=0)
    first = positions[:, known.argmax()] if known.any() else np.zeros(2)
    if known.sum() < 2 or (known & (positions != first[:, None]).any(axis=0)).any():
        return False
    offsets, ensembles = file.sample[fields.OFFSET], file.sample[fields.ENSEMBLE]
    one_station = place.pairs in ((fields.SOURCE,), (fields.RECEIVER,))
    gather = len(place.pairs) == 2 or (offsets != offsets[0]).any()
    return bool(one_station or not gather or (ensembles != ensembles[0]).any())


def check_scalars(file: SegyFile, table: Headers, place: PositionFields, live: Mask) -> None:
    """Warn of coordinate scalars that the standard forbids. They are applied all the same."""
    if file.assumed.scalar is not None or place.pairs[0][0] in fields.EXTENDED.values():
        return
    field = scalar_field(file)
    odd = live & ~fields.is_allowed(table[field]) & (table[place.pairs[0][0]] != 0)
    if odd.any():
        warn(
            f"{file.name}: {odd.sum()} traces have a coordinate scalar of {table[field][odd][0]:g} "
            f"or the like at byte {field.byte}, where SEG-Y allows only powers of ten. It is "
            "applied. Confirm or correct it, as in assume={'scalar': 1}."
        )


def read_place(file: SegyFile, table: Headers, place: PositionFields) -> Floats:
    """Rows of x and y, scaled, and in degrees if they are angles. Unset positions are zero."""
    ends = [read_pair(file, table, pair) for pair in place.pairs]
    return ends[0] if len(ends) == 1 else (ends[0] + ends[1]) / 2


def read_pair(file: SegyFile, table: Headers, pair: Pair) -> Floats:
    """Rows of x and y from one pair of fields."""
    values = _scaled_pair(file, table, pair)
    code = _angle_code(file)
    if code == ARC_SECONDS:
        return values / 3600
    if code == _SEXAGESIMAL:
        degrees, rest = np.divmod(np.abs(values), 10000)
        minutes, seconds = np.divmod(rest, 100)
        return np.asarray(np.sign(values) * (degrees + minutes / 60 + seconds / 3600))
    return values


def map_unit(file: SegyFile, positions: Floats) -> tuple[bool, str | None]:
    """Whether these rows of x and y can be used, and their unit if it is known."""
    if file.assumed.units:
        return True, file.assumed.units
    known = np.flatnonzero(positions.any(axis=0))
    x, y = positions = positions[:, known[:: 1 + len(known) // _SAMPLED]]
    on_globe = x.size > 0 and np.mean((np.abs(x) <= 360) & (np.abs(y) <= 90)) > 0.8
    if _angle_code(file):
        if not on_globe:
            warn(
                f"{file.name}: bytes 89-90 say that the coordinates are geographic, but they are "
                "too large for that, so they are left out. If they are lengths, use "
                "assume={'units': 'm'}; if the scalar is wrong, assume={'scalar': -1000}."
            )
        return bool(on_globe), "degrees"
    if on_globe and x.size > 2 and _like_degrees(x, y):
        warn(
            f"{file.name}: the coordinates look like longitude and latitude, and are taken as "
            "degrees. Confirm or correct that with assume={'units': 'degrees'} or 'm'."
        )
        return True, "degrees"
    if (size := _typical(positions).max()) > _LARGEST:
        warn(
            f"{file.name}: coordinates of {size:.3g} lie on no map. If their scalar is wrong, "
            "give it, as in assume={'scalar': -100}."
        )
    declared = file.declared.map_units
    if declared == "not stated" and file.header.units != "ft":  # Metres were only a default.
        return True, None
    return True, declared if declared == LINES else file.header.units or declared


def _like_degrees(x: Floats, y: Floats) -> bool:
    """Whether positions are too close together for lengths."""
    extent = np.linalg.norm(np.ptp(np.quantile([x, y], [0.05, 0.95], axis=1), axis=0))
    return bool(0 < extent < min(0.02 * np.sqrt(len(x)), 5))


def _angle_code(file: SegyFile) -> int | None:
    """The code of the angular unit that the file states, unless its offsets disprove it."""
    codes = file.sample[fields.UNIT_CODE]
    codes = codes[codes != 0]
    code = int(np.median(codes)) if codes.size else 0
    if code not in (ARC_SECONDS, _DEGREES, _SEXAGESIMAL) or file.assumed.units in ("m", "ft"):
        return None
    return None if _offsets_agree(file, (fields.SOURCE, fields.RECEIVER)) else code


def _offsets_agree(file: SegyFile, stations: tuple[Pair, ...]) -> bool:
    source, receiver = (_scaled_pair(file, file.sample, pair) for pair in stations)
    offsets = np.abs(file.sample[fields.OFFSET].astype(float))
    close = np.abs(np.hypot(*(receiver - source)) - offsets) <= 1 + 0.01 * offsets
    return bool(offsets.max() > 2 and close.mean() > 0.9)


def _scaled_pair(file: SegyFile, table: Headers, pair: Pair) -> Floats:
    with np.errstate(invalid="ignore"):
        values = np.array([table[field] for field in pair], dtype=float)
    if any(table[field].dtype.kind == "f" for field in pair):  # Stray bits make any float.
        values[:, ~(np.abs(values) < 1e15).all(axis=0)] = 0
        values[np.abs(values) < 1e-15] = 0
    scalar: float | Array | None = file.assumed.scalar
    if scalar is None:
        scalar = 1 if pair[0] in fields.EXTENDED.values() else table[scalar_field(file)]
    return fields.scaled(values, scalar)


def _typical(positions: Floats) -> Floats:
    """The median size of x and of y, where they are set."""
    known = positions[:, positions.any(axis=0)]
    return np.median(np.abs(known), axis=1) if known.size else np.zeros(2)


def _is_set(file: SegyFile, pair: Pair) -> bool:
    return any(file.sample[field].any() for field in pair)


def _as_stored(file: SegyFile, pair: Pair) -> Pair:
    """The pair as this file stores it: in an extended header, as floats, or as standard."""
    if file.layout.header_bytes > fields.HEADER_BYTES and set(pair) <= set(fields.EXTENDED):
        extended = fields.EXTENDED[pair[0]], fields.EXTENDED[pair[1]]
        names = file.sample[Field(2 * fields.HEADER_BYTES - 7, "int64")]
        if _is_first_extension(names[:1], file.layout.byte_order) and _is_set(file, extended):
            return extended
    values = _scaled_pair(file, file.sample, pair)
    if np.abs(values).max() > _LARGEST and _typical(values).min() > _LARGEST:
        for kind in ("float32", "ibm"):
            floats = Field(pair[0].byte, kind), Field(pair[1].byte, kind)
            sizes = _typical(_scaled_pair(file, file.sample, floats))
            if sizes.min() > 1e5 and sizes.max() < _LARGEST:
                return floats
    return pair


def _is_first_extension(name: Array, byte_order: str) -> bool:
    raw = name.astype(byte_order + "i8").tobytes()
    return raw in (bytes(8), b"SEG00001", "SEG00001".encode("cp037"))


def _copies_lines(file: SegyFile, place: PositionFields) -> bool:
    """Whether the fields only repeat line numbers, as they are or under the scalar."""
    pair = place.pairs[0]
    others = [file.sample[field] for field in _LINE_FIELDS if field not in pair]
    for values in ([file.sample[field] for field in pair], _scaled_pair(file, file.sample, pair)):
        kept = np.any(values, axis=0)
        if kept.any() and all(
            any(np.array_equal(row[kept], other[kept]) for other in others) for row in values
        ):
            return True
    return False
