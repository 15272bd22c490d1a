"""The attributes that we store with data: what made them, and the user's own as JSON."""

import json
import math
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from typing import Any

import numpy as np

SOFTWARE = "seismic-regrid"
#: Raise this when an earlier release would misread a new store.
FORMAT_VERSION = 1
#: JSON has no such numbers, so they are spelt as Zarr spells fill values.
_NOT_FINITE = ("NaN", "Infinity", "-Infinity")
#: The attribute that lists the keys and indices of any text that is spelt like those.
_TEXT = "_regrid_text"


def provenance(
    attrs: Mapping[Any, Any], job: str | None, fingerprint: str | None
) -> dict[Any, Any]:
    """A Dataset's attributes, with what made this store in place of what made its input."""
    stamps = {
        "software": SOFTWARE,
        "software_version": version(SOFTWARE),
        "format_version": FORMAT_VERSION,
        "job": job,
        "fingerprint": fingerprint,
    }
    result = dict(attrs)
    if isinstance(result.get("software"), str) and result["software"] == SOFTWARE:
        result.pop("fingerprint", None)
        if "job" in result:
            result["earlier_jobs"] = [*result.get("earlier_jobs", ()), result.pop("job")]
    else:
        result |= {f"original_{key}": result.pop(key) for key in stamps if key in result}
    return result | {key: value for key, value in stamps.items() if value is not None}


def to_json(value: Any) -> Any:
    """Any attribute as strict JSON can hold it."""
    if isinstance(value, np.ndarray | np.generic):
        value = (value.astype(str) if value.dtype.kind in "mM" else value).tolist()
    if isinstance(value, Mapping):
        return {str(key): to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [to_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return json.dumps(value)
    if isinstance(value, bytes):
        return value.decode("latin-1")
    return value if isinstance(value, str | int | float | None) else str(value)


def stored_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes as a store holds them."""
    text = [list(place) for place in _text_like_numbers(attrs, ())]
    return to_json(attrs) | ({_TEXT: text} if text else {})


def restored_attrs(stored: Mapping[Any, Any]) -> dict[Any, Any]:
    """The inverse of :func:`stored_attrs`: NaNs and infinities are numbers again."""
    attrs = dict(stored)
    text = {tuple(place) for place in attrs.pop(_TEXT, ())}

    def restored(value: Any, place: tuple[str | int, ...]) -> Any:
        if isinstance(value, dict):
            return {key: restored(item, (*place, key)) for key, item in value.items()}
        if isinstance(value, list):
            return [restored(item, (*place, index)) for index, item in enumerate(value)]
        return float(value) if value in _NOT_FINITE and place not in text else value

    return restored(attrs, ())


def _text_like_numbers(value: Any, place: tuple[str | int, ...]) -> Iterator[tuple[str | int, ...]]:
    if isinstance(value, np.ndarray) and value.dtype.kind in "OUT":
        value = value.tolist()
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _text_like_numbers(item, (*place, str(key)))
    elif isinstance(value, list | tuple | set | frozenset):
        for index, item in enumerate(value):
            yield from _text_like_numbers(item, (*place, index))
    elif isinstance(value, str) and value in _NOT_FINITE:
        yield place
