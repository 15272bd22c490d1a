"""How a Dataset holds the headers of its SEG-Y file, and the steps that were applied to it.

``trace_header`` is a coordinate of big-endian bytes, on the dimensions of the traces and on
``header_byte``. Its attributes hold the file's text and binary headers. A field that was read by
name is a coordinate whose attribute ``header_byte`` says where it came from.
"""

import json
from collections.abc import Mapping
from typing import NamedTuple

import xarray as xr

from regrid.dataset.axes import TRACE_HEADER

BYTE = "header_byte"
_STEPS = "steps"


class Origin(NamedTuple):
    """What the writer must know of the file that some trace headers came from."""

    #: The text header and any extended ones, 3200 characters each.
    text: str = ""
    #: Bytes 3201 to 3260, big-endian, in hexadecimal.
    binary: str = ""
    #: For each of ``inline``, ``x`` and so on, the fields that hold it. The first was read.
    fields: Mapping[str, list[int | str]] = {}
    #: The coordinate scalar, or None if it varies.
    scalar: int | None = None
    #: The first bytes of the standard fields of the geometry that hold something else.
    occupied: tuple[int, ...] = ()
    #: Whether the trace weighting factor has been applied to the samples.
    weighted: bool = False
    #: Whether a step has moved the traces, so that each has the header of the nearest old one.
    moved: bool = False

    @classmethod
    def of(cls, header: xr.Variable) -> "Origin":
        """The origin that is recorded in the attributes of ``trace_header``."""
        stated = json.loads(header.attrs.get("origin", "{}"))
        known = {key: value for key, value in stated.items() if key in cls._fields}
        return cls(**known | {"text": header.attrs.get("text", "")})

    def attrs(self) -> dict[str, str]:
        """The attributes of ``trace_header``. They are plain text, which every format can hold."""
        facts = self._asdict()
        return {"text": facts.pop("text"), "origin": json.dumps(facts)}


def field_names(data: xr.Dataset) -> list[str]:
    """The coordinates that were read from trace header fields by name.

    A data variable is never one, although it may have inherited the attribute from one.
    """
    variables = data.coords.variables.items()
    return [str(name) for name, one in variables if BYTE in one.attrs and one.dims]


def without_trace_headers(data: xr.Dataset) -> xr.Dataset:
    """The data without ``trace_header``."""
    return data.drop_vars(TRACE_HEADER, errors="ignore")


def applied_steps(data: xr.Dataset) -> list[str]:
    """The steps that were applied to the data, in order."""
    header = data.variables.get(TRACE_HEADER)
    record = data.encoding if header is None else header.attrs
    return str(record.get(_STEPS, "")).splitlines()


def with_steps(data: xr.Dataset, steps: list[str]) -> xr.Dataset:
    """The data with this record of their steps. With kept headers it also survives a store."""
    data, record = data.copy(), {_STEPS: "\n".join(steps)}
    if (header := data.variables.get(TRACE_HEADER)) is not None:
        header.attrs = header.attrs | record
    else:
        data.encoding = data.encoding | record
    return data
