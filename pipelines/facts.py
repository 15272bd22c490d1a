"""The facts of a Dataset, and their text, as the commands print them."""

import json
from collections.abc import Hashable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from regrid.dataset.absent import MUTE_COORDS
from regrid.dataset.axes import (
    LATERAL_DIMS,
    carried_names,
    kind_of,
    main_name,
    map_units,
    vertical_dim,
)
from regrid.dataset.grids import grid_of
from regrid.errors import InputError, warn
from regrid.files.attributes import to_json
from regrid.geometry.bingrid import BinGrid
from regrid.tasks.compute import is_lazy, load

_LABEL_WIDTH = 15
_LONGEST_VALUE = 200


def dataset_facts(data: xr.Dataset) -> dict[str, Any]:
    """What is known without reading samples. A fact that the data lack is None."""
    kind = kind_of(data)
    mask = data.variables.get("trace_mask")
    return {
        "kind": kind,
        "shape": {str(dim): size for dim, size in _sizes(data).items()},
        "variables": {str(name): variable.dtype.name for name, variable in data.data_vars.items()},
        "bytes": sum(int(variable.nbytes) for variable in data.data_vars.values()),
        "live_traces": None if mask is None or is_lazy(mask) else int(np.count_nonzero(mask.data)),
        "vertical": _vertical(data),
        "grid": _grid(data),
        "ranges": _ranges(data),
        "units": map_units(data),
        "crs": data.attrs.get("crs"),
        "attributes": to_json({key: value for key, value in data.attrs.items() if key != "crs"}),
    }


def as_text(facts: dict[str, Any]) -> str:
    """The facts as labelled lines."""
    lines = []
    for label, text in (row for key, value in facts.items() for row in _rows(key, value, facts)):
        first, *others = text.splitlines() or [""]
        lines += [f"{label:<{_LABEL_WIDTH - 1}} {first}"]
        lines += [" " * _LABEL_WIDTH + line for line in others]
    return "\n".join(line.rstrip() for line in lines)


def shape_text(data: xr.Dataset) -> str:
    """Such as "a cube of 96 x 128 x 128"."""
    kind = kind_of(data)
    lateral = LATERAL_DIMS[kind]
    others = [str(size) for dim, size in _sizes(data).items() if dim not in lateral]
    if kind == "cube":
        return "a cube of " + " x ".join([*(str(data.sizes[dim]) for dim in lateral), *others])
    return f"{data.sizes[lateral[0]]} {kind}" + (f" of {' x '.join(others)} samples" * bool(others))


def size_text(count: float) -> str:
    """A number of bytes, in the decimal units of ``memory_limit``."""
    power = min(int(np.log10(max(count * 1.0005, 1)) // 3), 5)
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def _sizes(data: xr.Dataset) -> Mapping[Hashable, int]:
    """The shape of the main variable."""
    return data[main_name(data)].sizes if carried_names(data) else data.sizes


def _vertical(data: xr.Dataset) -> dict[str, Any] | None:
    dim = vertical_dim(data)
    if dim is None or not data.sizes[dim] or data[dim].dtype.kind not in "iuf":
        return None
    values = data[dim].to_numpy().astype(float)
    return {
        "name": dim,
        "start": values[0],
        "end": values[-1],
        "interval": round(np.diff(values).mean(), 9) if len(values) > 1 else None,
        "samples": len(values),
        "units": data[dim].attrs.get("units"),
    }


def _grid(data: xr.Dataset) -> dict[str, Any] | None:
    if kind_of(data) != "cube" or "cdp_x" not in data.variables:
        return None
    try:
        grid = grid_of(data)
    except InputError as error:
        warn(f"No bin grid fits. {error}")
        return None
    return asdict(grid) | {"corners": grid.corners.tolist()}


def _ranges(data: xr.Dataset) -> dict[str, list[float]]:
    """The least and greatest of each coordinate, leaving out any that is costly to compute."""
    ranges = {}
    for name, variable in data.coords.items():
        costly = is_lazy(variable) and kind_of(data) == "cube"
        if (
            variable.dtype.kind in "iuf"
            and name not in (vertical_dim(data), *MUTE_COORDS)
            and not costly
        ):
            (values,) = load(variable)
            if (values := values[np.isfinite(values)]).size:
                ranges[str(name)] = [values.min().item(), values.max().item()]
    return ranges


def _rows(key: str, value: Any, facts: dict[str, Any]) -> list[tuple[str, str]]:
    if value is None:
        return []
    match key:
        case "shape":
            return [(key, f"{' x '.join(map(str, value.values()))} ({', '.join(value)})")]
        case "variables":
            return [(key, ", ".join(f"{name} ({dtype})" for name, dtype in value.items()))]
        case "bytes":
            return [("size", f"{size_text(value)} ({value} bytes)")]
        case "vertical":
            step = f" step {value['interval']:g}" if value["interval"] else ""
            span = f"{value['start']:g} to {value['end']:g}{step} {value['units'] or ''}".strip()
            return [(value["name"], f"{span} ({value['samples']} samples)")]
        case "grid":
            grid = BinGrid(**{k: v for k, v in value.items() if k not in ("corners", "crs")})
            return [(key, str(grid).removeprefix("BinGrid of "))]
        case "ranges":
            shown = ("inline", "crossline") if facts["grid"] else ()
            return [(n, f"{a:.10g} to {b:.10g}") for n, (a, b) in value.items() if n not in shown]
        case "attributes":
            return [(name, _attribute_text(inner)) for name, inner in value.items()]
    return [(key.replace("_", " "), "\n".join(value) if isinstance(value, list) else str(value))]


def _attribute_text(value: Any, level: int = 0) -> str:
    if isinstance(value, str):
        return value.strip()
    if not isinstance(value, dict):
        text = json.dumps(value)
        return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]} ..."
    parts = [(key, _attribute_text(inner, level + 1)) for key, inner in value.items()]
    if level:
        return ", ".join(f"{key}={text}" for key, text in parts)
    return "\n".join(f"{key}:{chr(10) if chr(10) in text else ' '}{text}" for key, text in parts)
