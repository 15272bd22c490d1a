"""The text header, and what it declares about the file."""

import itertools
import re
from dataclasses import dataclass

from regrid.dataset.axes import standard_unit
from regrid.dataset.quantities import QUANTITIES
from regrid.files.segy.fields import HEADER_BYTES, Field, field_at

TEXT_BYTES, CARD = 3200, 80
#: Labels in the text headers that this package writes, for facts that SEG-Y has no field for.
SIGNATURE, CRS_LABEL, GATHER_LABEL = "WRITTEN BY SEISMIC-REGRID", "CRS| ", "OFFSET CLASSES:"
VECTORS_LABEL = "OFFSET VECTORS, NUMBERED IN BYTES 25-28:"
MUTES_LABEL = "ZEROS AT THE TOP AND BOTTOM OF A TRACE ARE MUTES"
STEP_LABEL, FIELD_LABEL = "STEPS| ", "FIELD| "
SCALE_LABEL, NULL_LABEL = "SCALE (VALUE = INTEGER X SCALE): ", "NULL VALUE: "
QUANTITY_LABEL = "QUANTITY: "

#: These cards hold the user's own words, which declare nothing.
_FREE_TEXT = (CRS_LABEL, STEP_LABEL, FIELD_LABEL)
_UNPRINTABLE = {code: " " for code in range(256) if not chr(code).isprintable()}
_NAMES = {
    "crossline": r"(?:cross|x)[-_ ]?lines?(?:_?(?:3d|no|num\w*))?|xl|xln",
    "inline": r"(?:in|i|sub)[-_ ]?lines?(?:_?(?:3d|no|num\w*))?|il|inl|line (?:number|no)",
    "ignored": r"(?:source|shot|sou|src|receiver|rec|group)[-_ ]*[xy]",
    "x": r"(?:cdp|cmp|bin|utm)?_?x(?:_?coord\w*)?|easting",
    "y": r"(?:cdp|cmp|bin|utm)?_?y(?:_?coord\w*)?|northing",
}
_TOKEN = re.compile(
    "|".join(rf"\b(?P<{name}>{words})\b" for name, words in _NAMES.items())
    + r"|(?<![\w.])(?![248][- ]?bytes?\b)(?P<first>\d+)(?:\s*(?:-|to|\.\.)\s*(?P<last>\d+))?"
    + r"(?!\w|\.\d)"
)
_LENGTH = r"(m|met(?:er|re)s?|ft|feet|foot)\b"
_STEP = r"(?<!ial )(?<!ral )(?<!tal )(?<!ine )(?<!ace )"  # Not spatial, lateral, inline or trace.
_STEP += r"\b(?:sampl\w+|depth|z)[ _]*(?:interval|rate|step|incr?\w*)[\s:=(]*[\d.]*[\s(]*"
_AXIS = r"\b(?:domain|(?:z|vertical)[- ](?:axis|units?|range|scale))[\s:=(]*"
_DOMAINS = {
    "depth": rf"{_AXIS}(?:depth\b|{_LENGTH})|{_STEP}{_LENGTH}(?!/)"
    r"|\bdepth[- ](?:domain|cube|volume)\b|^\s*depth\s+(?:min|range)\b",
    "depth migration": r"\bp(?:re)?sdm\b|\bdepth[- ]migrat",
    "time": rf"{_AXIS}(?:time|twt|ms)\b|{_STEP}(?:ms|msec|us)\b|\b(?:to|in) (?:time|twt)\b"
    r"|\btime[- ]domain\b|^\s*time\s+(?:min|range)\b",
}


def _decoded(raw: bytes) -> str:
    readings = (raw.decode("cp037"), raw.decode("latin-1"))
    return max(readings, key=lambda reading: len(re.findall(r"[A-Za-z0-9 ]", reading)))


def text_record(raw: bytes) -> str:
    """An EBCDIC or ASCII text header, character for character, with spaces for control codes."""
    return "\n".join(line.translate(_UNPRINTABLE) for line in _decoded(raw).split("\n"))


def decode_text(raw: bytes) -> str:
    """The lines of an EBCDIC or ASCII text header, without blank lines and control codes."""
    text = _decoded(raw)
    cards = [text[start : start + CARD] for start in range(0, len(text), CARD)]
    if "\n" in text and sum(card.startswith("C") for card in cards) < len(cards) / 2:
        cards = text.split("\n")
    lines = (card.translate(_UNPRINTABLE).rstrip() for card in cards)
    return "\n".join(line for line in lines if not re.fullmatch(r"C? *\d*", line))


@dataclass(frozen=True)
class Declared:
    """What a text header says. It may be stale, so the bytes are checked against the data."""

    fields: dict[str, list[Field]]
    domains: tuple[str, ...]
    depth_units: str | None
    map_units: str | None
    crs: str | None
    gathers: bool
    vectors: bool
    muted: bool
    #: The rest are stated only by files that this package wrote.
    traces: int | None
    scale: float | None
    null: float | None
    quantity: str | None


def read_declarations(text: str) -> Declared:
    """Find the byte positions, the vertical domain and the units that a text header states."""
    cards = [re.sub(r"^C ?\d{1,2}\b ?", "", line) for line in text.splitlines()]
    crs = [card[len(CRS_LABEL) :] for card in cards if card.startswith(CRS_LABEL)]
    lines = [card.lower() for card in cards if not card.startswith(_FREE_TEXT)]
    body = "\n".join(lines)
    depth = re.search(rf"(?:{_STEP}|{_AXIS}(?:depth\W*(?:in )?)?){_LENGTH}", body)
    units = re.search(
        rf"\b(?:map|xy|x/y|horizontal|coord\w*)[ _]units?[\s:=]*({_LENGTH}|lines\b|not stated)",
        body,
    )
    traces = re.match(rf"{SIGNATURE.lower()}.*\n.*\ntraces: (\d+)", body)

    def stated(label: str, pattern: str = r"-?\d+\.?\d*(?:e[-+]?\d+)?") -> str | None:
        found = traces and re.search(rf"^{re.escape(label.lower())}({pattern})$", body, re.M)
        return found[1] if found else None

    scale, null = stated(SCALE_LABEL), stated(NULL_LABEL)
    return Declared(
        scale=float(scale) if scale else None,
        null=float(null) if null else None,
        quantity=stated(QUANTITY_LABEL, "|".join(QUANTITIES)),
        traces=int(traces[1]) if traces else None,
        fields=_declared_fields(lines),
        domains=tuple(name for name, words in _DOMAINS.items() if re.search(words, body, re.M)),
        depth_units=standard_unit(depth[1]) if depth else None,
        map_units=standard_unit(units[1]) if units else None,
        crs="".join(part.ljust(CARD - 4 - len(CRS_LABEL)) for part in crs).strip() or None,
        gathers=any(card.startswith(GATHER_LABEL) for card in cards),
        vectors=any(card.startswith(VECTORS_LABEL) for card in cards),
        muted=MUTES_LABEL in cards,
    )


def _declared_fields(lines: list[str]) -> dict[str, list[Field]]:
    fields: dict[str, list[Field]] = {name: [] for name in _NAMES}
    heading = re.compile(r"(?<!\d[- ])byte|header (?:loc|pos|map|word)")
    table = next((k for k, line in enumerate(lines) if heading.search(line)), len(lines))
    # Lines that mention bytes are the most reliable, then the lines below such a heading.
    for k in sorted(range(len(lines)), key=lambda k: ("byte" not in lines[k], k < table)):
        line = lines[k]
        if "byte" not in line and re.search(r"\b(?:first|last|min\w*|max\w*|range|step)\b", line):
            continue
        tokens = list(_TOKEN.finditer(line))
        # Either each name is followed by its bytes, or the bytes come first.
        if tokens and tokens[0]["first"] and not tokens[-1]["first"]:
            tokens.reverse()
        for name, place in itertools.pairwise(tokens):
            if name["first"] or not place["first"]:
                continue
            field = _field(place, line)
            if field and (k >= table or "byte" in line or field.byte > 180):
                fields[str(name.lastgroup)].append(field)
    return fields


def _field(place: re.Match[str], line: str) -> Field | None:
    first = int(place["first"])
    width = int(place["last"]) - first + 1 if place["last"] else None
    if width not in (None, 2, 4, 5) or not 1 <= first <= HEADER_BYTES - 3:
        return None
    if width is None and re.match(r"\D*\b(?:2[- ]?byte|i2\b|int16|2i\b)", line[place.end() :]):
        width = 2
    if width is None:
        return field_at(first)
    return Field(first, "int16" if width == 2 else "int32")
