"""The one rule by which trace headers pass through a step.

The headers are set aside while the step runs. If its result has the same traces, they are put back.
Otherwise each new trace takes those of the nearest live input trace. They are never interpolated.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from regrid.arrays import Array, Floats, Integers, Window, shape_of
from regrid.dataset.absent import stated_mask
from regrid.dataset.axes import (
    LATERAL_DIMS,
    TRACE_HEADER,
    carried_names,
    kind_of,
    main_name,
    vertical_dim,
)
from regrid.dataset.grid_requests import frame_of
from regrid.dataset.headers import BYTE, Origin, applied_steps, field_names, with_steps
from regrid.tasks.chunks import even_chunks
from regrid.tasks.compute import AnyArray, compute_here, is_lazy, is_planning, load
from regrid.tasks.graph import Call, Graph, call
from regrid.tasks.windows import Reader

#: A step that ``selects`` traces carries the headers itself. One that ``restores`` dead traces
#: gives them the headers of live ones, although it moves none.
TraceRule: TypeAlias = Literal["selects", "restores"]

#: Steps go by these variables, so they are never set aside.
_NEEDED = ("azimuth", "shot")
_TILE_TRACES = 2**16
#: Beyond this many trace spacings, a trace up to a tenth farther may pass for the nearest. An exact
#: search from far outside a survey takes very long.
_EXACT_REACH, _SLACK = 32, 0.1


def run_with_headers(
    step: Callable[[list[xr.Dataset]], xr.Dataset],
    inputs: Sequence[xr.Dataset],
    name: str,
    arguments: Mapping[str, object],
    rule: TraceRule | None = None,
) -> xr.Dataset:
    """Run a step on its inputs, give its result their headers, and record the step.

    The step still sees the fields that its ``arguments`` name, such as weights.
    """
    if not inputs or not all(isinstance(data, xr.Dataset) for data in inputs):
        return step(list(inputs))  # The step says what is wrong with them.
    names = [[] if rule == "selects" else _header_names(data) for data in inputs]
    shown = {*_NEEDED, *(value for value in arguments.values() if isinstance(value, str))}
    result = step(
        [
            data.drop_vars(set(own) - shown) if own else data
            for data, own in zip(inputs, names, strict=True)
        ]
    )
    wanted = list(dict.fromkeys(key for own in names for key in own))
    if vertical_dim(result) is None and TRACE_HEADER in wanted:
        wanted.remove(TRACE_HEADER)
    if wanted:
        same = len(inputs) == 1 and _same_traces(inputs[0], result, wanted)
        if same and rule != "restores":
            result = result.assign_coords({key: inputs[0].variables[key] for key in wanted})
        else:
            result = result.assign_coords(_from_nearest(inputs, result, wanted, moved=not same))
    earlier = dict.fromkeys(tuple(applied_steps(data)) for data in inputs)
    return with_steps(
        result, [*(one for steps in earlier for one in steps), _described(name, arguments)]
    )


def _described(name: str, arguments: Mapping[str, object]) -> str:
    """A step with those of its arguments that are numbers or single words."""
    plain = [
        f"{key}={value:.7g}" if isinstance(value, float) else f"{key}={value}"
        for key, value in arguments.items()
        if isinstance(value, int | float) or (isinstance(value, str) and value.isidentifier())
    ]
    return f"{name}({' '.join(plain)})" if plain else name


def _header_names(data: xr.Dataset) -> list[str]:
    return [TRACE_HEADER] * (TRACE_HEADER in data.variables) + field_names(data)


def _same_traces(data: xr.Dataset, result: xr.Dataset, names: list[str]) -> bool:
    """Whether a result has the traces of its input, in the same order and at the same places."""
    dims = {dim for name in names for dim in data.variables[name].dims} - {BYTE}
    if kind_of(data) != kind_of(result) or not dims <= set(_trace_dims(result)):
        return False
    if any(data.sizes[dim] != result.sizes[dim] for dim in dims):
        return False
    for name in ("cdp_x", "cdp_y", *(dims & {"offset"})):
        old, new = data.variables.get(name), result.variables.get(name)
        if old is None or new is None or old.data is new.data:
            continue
        if set(old.dims) != set(new.dims):
            return False
        before, after = load(old, new.transpose(*old.dims))
        if (np.abs(before - after) > 1e-9).any():
            return False
    return True


def _trace_dims(data: xr.Dataset) -> tuple[str, ...]:
    """The dimensions along which the traces lie: the lateral ones, then any such as offset."""
    lateral = LATERAL_DIMS[kind_of(data)]
    dims = data.variables[main_name(data)].dims if carried_names(data) else ()
    return (*lateral, *(str(dim) for dim in dims if dim not in (*lateral, vertical_dim(data))))


class _Traces(NamedTuple):
    """A Dataset's traces, flattened along some of its dimensions."""

    data: xr.Dataset
    dims: tuple[str, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.sizes[dim] for dim in self.dims)

    def spread(self, variable: xr.Variable) -> AnyArray:
        """A variable with an axis for each dimension, and then any of its own."""
        sizes = dict(zip(self.dims, self.shape, strict=True))
        own = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
        array: AnyArray = variable.to_base_variable().set_dims(sizes | own).data
        return array

    def column(self, name: str) -> Array:
        return load(self.spread(self.data.variables[name]))[0].ravel()

    def positions(self, like: xr.Dataset) -> Floats:
        """Rows of (x, y) in the frame of another Dataset. Without coordinates, line numbers."""
        if all(name in one.variables for name in ("cdp_x", "cdp_y") for one in (self.data, like)):
            x, y = (self.column(name).astype(float) for name in ("cdp_x", "cdp_y"))
            return np.column_stack(frame_of(self.data).convert(x, y, frame_of(like)))
        lateral = LATERAL_DIMS[kind_of(self.data)]
        lines = [load(self.spread(self.data[dim].variable))[0].ravel() for dim in lateral]
        return np.column_stack([lines[0], lines[-1]]).astype(float)

    def live(self) -> Array:
        mask = stated_mask(self.data)
        if mask is None:
            return np.ones(math.prod(self.shape), bool)
        return load(self.spread(xr.Variable(self.dims[: mask.ndim], mask)))[0].ravel()


def _from_nearest(
    inputs: Sequence[xr.Dataset], result: xr.Dataset, names: list[str], moved: bool
) -> dict[str, xr.Variable]:
    """The header variables of a result, from the nearest live trace of any input."""
    lateral = LATERAL_DIMS[kind_of(result)]
    by_offset = all("offset" in data.variables for data in (*inputs, result))
    classes = [
        dim for dim in _trace_dims(result)[len(lateral) :]
        if by_offset and result["offset"].dims == (dim,)
    ]  # fmt: skip
    target = _Traces(result, (*lateral, *classes))
    sources = [_source(data, bool(classes)) for data in inputs]
    if is_planning():
        rows = np.broadcast_to(np.intp(0), target.shape)
    else:
        rows = _nearest_rows(sources, target).reshape(target.shape)
    variables = {}
    for name in names:
        if name == TRACE_HEADER:
            attrs = _origin(inputs, moved).attrs()
            variables[name] = xr.Variable((*target.dims, BYTE), _bytes_at(sources, rows), attrs)
        else:
            attrs = next(data[name].attrs for data in inputs if name in data.variables)
            variables[name] = xr.Variable(target.dims, _field_at(sources, name, rows), attrs)
    return variables


def _source(data: xr.Dataset, by_offset: bool) -> _Traces:
    """The traces to choose from. Gathers that become single traces give their nearest offset."""
    lateral = LATERAL_DIMS[kind_of(data)]
    dims = [dim for name in _header_names(data) for dim in data.variables[name].dims]
    if by_offset:
        dims += data.variables["offset"].dims
    others = [str(dim) for dim in dict.fromkeys(dims) if dim not in (*lateral, BYTE)]
    if by_offset or not others:
        return _Traces(data, (*lateral, *others))
    first = {dim: np.abs(data[dim].values).argmin() if dim == "offset" else 0 for dim in others}
    return _Traces(data.isel(first), lateral)


def _nearest_rows(sources: list[_Traces], target: _Traces) -> Integers:
    """For each new trace, the nearest old one in its offset class. Sources are numbered in turn."""
    lateral = LATERAL_DIMS[kind_of(target.data)]
    old = np.concatenate([source.positions(target.data) for source in sources])
    new = _Traces(target.data, lateral).positions(target.data)
    if frame_of(target.data).units == "degrees":
        scale = np.array([np.cos(np.radians(np.nanmedian(new[:, 1]))), 1])
        old, new = old * scale, new * scale
    usable = np.isfinite(old).all(axis=1) & np.concatenate([source.live() for source in sources])
    if target.dims == lateral:
        return _nearest(old, usable, new)
    classes = _offset_classes(sources, _Traces(target.data, target.dims[-1:]))
    members = (usable & (classes == k) for k in range(target.shape[-1]))
    return np.column_stack([_nearest(old, one if one.any() else usable, new) for one in members])


def _offset_classes(sources: list[_Traces], classes: _Traces) -> Integers:
    """The class whose offset, or offset vector, is nearest to that of each old trace."""
    directed = all("azimuth" in one.data.variables for one in (*sources, classes))
    directed = directed and classes.data["azimuth"].dims == classes.dims
    signed = (classes.column("offset") < 0).any()

    def vectors(traces: _Traces) -> Floats:
        offset = traces.column("offset").astype(float)
        angle = np.radians(traces.column("azimuth")) if directed else np.zeros(len(offset))
        length = offset if signed else np.abs(offset)
        return np.column_stack([length * np.sin(angle), length * np.cos(angle)])

    centres = vectors(classes)
    return _nearest(centres, np.ones(len(centres), bool), np.vstack([*map(vectors, sources)]))


def _nearest(old: Floats, usable: Array, new: Floats) -> Integers:
    """The row of the usable old point that is nearest to each new one, or -1 if there is none."""
    from scipy.spatial import KDTree

    rows, found = np.flatnonzero(usable), np.full(len(new), -1)
    if not len(rows):
        return found
    tree = KDTree(old[rows], balanced_tree=False)
    reach = _EXACT_REACH * np.hypot(*(tree.maxes - tree.mins)) / math.sqrt(len(rows))
    pending = np.flatnonzero(np.isfinite(new).all(axis=1))
    for bound, slack in ((reach, 0.0), (np.inf, _SLACK)):
        _, at = tree.query(new[pending], eps=slack, distance_upper_bound=bound)
        near = at < len(rows)
        found[pending[near]], pending = rows[at[near]], pending[~near]
    return found


def _field_at(sources: list[_Traces], name: str, rows: Integers) -> Array:
    """A field at some rows. It is NaN where there is no trace, or a survey lacks the field."""
    columns = [
        one.column(name) if name in one.data.variables else np.full(math.prod(one.shape), np.nan)
        for one in sources
    ]
    if is_planning():
        return np.broadcast_to(columns[0][0], rows.shape)
    values = np.concatenate(columns)[rows]
    return np.where(rows < 0, np.nan, values) if (rows < 0).any() else values


def _bytes_at(sources: list[_Traces], rows: Integers) -> AnyArray:
    """The trace headers at some rows, in tiles that each read only the headers that they need."""
    starts = np.cumsum([0, *(math.prod(source.shape) for source in sources)])
    arrays = {
        k: source.spread(source.data.variables[TRACE_HEADER])
        for k, source in enumerate(sources)
        if TRACE_HEADER in source.data.variables
    }
    lazy, planning = any(map(is_lazy, arrays.values())), is_planning()
    graph = Graph("nearest-headers", *((arrays, rows) if lazy and not planning else ()))
    readers = {k: Reader(graph, array, direct=True) for k, array in arrays.items()}

    def block(window: Window) -> Call:
        parts: list[object] = []
        for k, reader in {} if planning else readers.items():
            own = rows[window[:-1]].ravel() - starts[k]
            places = np.flatnonzero((own >= 0) & (own < starts[k + 1] - starts[k]))
            if len(places):
                needed, order = np.unique(own[places], return_inverse=True)
                headers = reader.rows(needed, reader.array.ndim - 1)(window[-1:])
                parts += [graph.hold(np.array([places, order], np.int32)), headers]
        return call(_arranged, shape_of(window), *parts)

    lateral = rows.shape[:2]
    side = round((_TILE_TRACES / math.prod(rows.shape[2:])) ** (1 / len(lateral)))
    if planning:
        side = max(lateral)
    rest = (*rows.shape[2:], next(iter(arrays.values())).shape[-1])
    chunks = [*(even_chunks(size, side) for size in lateral), *((size,) for size in rest)]
    headers = graph.array(chunks, np.uint8, block)
    return headers if lazy or planning else compute_here(headers)[0]


def _arranged(shape: tuple[int, ...], *parts: Array) -> Array:
    """A tile of headers. ``parts`` are pairs: where each header goes and which, and the headers."""
    tile = np.zeros((math.prod(shape[:-1]), shape[-1]), np.uint8)
    for (places, order), headers in zip(parts[::2], parts[1::2], strict=True):
        tile[places] = headers[order]
    return tile.reshape(shape)


def _origin(inputs: Sequence[xr.Dataset], moved: bool) -> Origin:
    """The origin of headers from several files: every text header, and the fields they agree on."""
    origins = [Origin.of(one.variables[TRACE_HEADER]) for one in inputs if TRACE_HEADER in one]
    first = origins[0]
    return first._replace(
        text="".join(dict.fromkeys(origin.text for origin in origins)),
        fields={
            name: places
            for name, places in first.fields.items()
            if all(origin.fields.get(name, [None])[0] == places[0] for origin in origins)
        },
        weighted=any(origin.weighted for origin in origins),
        moved=moved or first.moved,
    )
