"""Where surveys lie: outlines, midpoints, coverage and fold."""

from collections.abc import Mapping

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes

from regrid.arrays import Floats
from regrid.dataset.absent import live_positions, mask_follows_data, stated_mask, without_mutes
from regrid.dataset.axes import LATERAL
from regrid.dataset.grid_requests import GridLike, frame_of, resolve_grid
from regrid.errors import InputError
from regrid.geometry.bingrid import BinGrid, perimeter
from regrid.geometry.crs import MapFrame
from regrid.plots.colours import CLIP, DEAD
from regrid.plots.panels import as_map, colour_bar, dot_size, draw
from regrid.plots.slices import MOST_DOTS, MOST_LINES, MapView, Slicer, computed

_LIVE = "#2b7bba"


def draw_outlines(ax: Axes, surveys: Mapping[str, Slicer | BinGrid]) -> None:
    """The edges of cubes and grids, with a dot on the first bin; the midpoints of all else."""
    frames = {
        label: MapFrame(item.crs) if isinstance(item, BinGrid) else frame_of(item.data)
        for label, item in surveys.items()
    }
    frame = MapFrame.shared(list(frames.values()), list(frames.values())[-1])
    for number, (label, item) in enumerate(surveys.items()):
        colour = f"C{number}"
        grid = item if isinstance(item, BinGrid) else item.grid
        if grid is not None:
            x, y = frames[label].convert(*grid.to_map(*perimeter(grid.shape, 0.5)), frame)
            ax.fill(x, y, facecolor=(colour, 0.08), edgecolor=colour, linewidth=1.5, label=label)
            ax.plot(*frames[label].convert(*grid.to_map([0], [0]), frame), "o", color=colour)
        elif isinstance(item, Slicer):
            if item.kind == "cube":
                raise InputError(
                    "The cube has no cdp_x and cdp_y on a regular grid, so it has no outline. "
                    "Open it with tie points, as corners."
                )
            x, y = live_positions(item.data)
            # Evenly spaced traces of a marine survey would all come from a few channels.
            some = np.random.default_rng(0).permutation(len(x))[:MOST_DOTS]
            x, y = frames[label].convert(x[some], y[some], frame)
            ax.scatter(x, y, dot_size(len(x)) / 3, colour, lw=0, label=label, rasterized=True)
    ax.set_title("Location", fontsize="medium")
    as_map(ax, frame.units or "")
    if len(surveys) > 1:
        for handle in ax.legend(loc="upper right", fontsize="small").legend_handles:
            if isinstance(handle, mpl.collections.PathCollection):
                handle.set_sizes([12])


def draw_fold(ax: Axes, survey: Slicer, grid: GridLike | None = None) -> None:
    """The number of traces in each bin. A cube with no ``fold`` shows its live traces."""
    if survey.kind != "cube":
        plan = _counted(survey, grid)
    elif "fold" in survey.data.variables:
        fold = survey.data.variables["fold"].isel(survey.thinning())
        fold = fold.sum([dim for dim in fold.dims if dim not in LATERAL]).transpose(*LATERAL)
        (plan,) = computed([survey.on_grid(fold.data, "Fold", "fold")])
    else:
        _draw_coverage(ax, survey)
        return
    plan.values[plan.values == 0] = np.nan
    counts = plan.values[plan.values > 0]
    most = max(np.percentile(counts, CLIP), 2) if len(counts) else 2
    scale = {"cmap": mpl.colormaps["viridis"].with_extremes(bad=DEAD), "vmin": 0, "vmax": most}
    ticks = mpl.ticker.MaxNLocator(integer=True)
    colour_bar(draw(ax, plan, scale), ax, "Traces in a bin", ticks=ticks)


def _draw_coverage(ax: Axes, survey: Slicer) -> None:
    """Live traces by the stated mask, or else as one slice shows them."""
    data, title = survey.data, "Live traces"
    if "trace_mask" in data.variables and not mask_follows_data(data):
        mask = stated_mask(data)
        mask = np.broadcast_to(True, [data.sizes[dim] for dim in LATERAL]) if mask is None else mask
        live = mask[tuple(survey.thinning().values())]
    else:
        live = np.isfinite(Slicer(without_mutes(data)).plan().values)
    (plan,) = computed([survey.on_grid(live, title, "live")])
    draw(ax, plan, {"cmap": mpl.colors.ListedColormap([DEAD, _LIVE]), "vmin": 0, "vmax": 1})
    ax.set_title(f"{title}: {100 * plan.values.mean():.1f} % of the bins", fontsize="medium")


def _counted(survey: Slicer, request: GridLike | None) -> MapView:
    x, y = live_positions(survey.data)
    if request is None:
        size = _bin_size(x, y)
        request = {"azimuth": 0, "spacing": (size, size)}
    grid, frame = resolve_grid(request, [survey.data])
    i, j = grid.to_index(*frame_of(survey.data).convert(x, y, frame))
    steps = [-(-size // MOST_LINES) for size in grid.shape]
    edges = [np.arange(0, n + step, step) - 0.5 for n, step in zip(grid.shape, steps, strict=True)]
    fold = np.histogram2d(i, j, edges)[0] / np.prod(steps)
    first = grid.to_map(*(np.array(steps) - 1) / 2)
    shown = BinGrid.from_matrix(first, grid.matrix * steps, fold.shape)
    title = f"Fold in bins of {grid.spacing[0]:.4g} x {grid.spacing[1]:.4g} {frame.units or ''}"
    return MapView(fold, title.rstrip(), "fold", frame.units or "", shown)


def _bin_size(x: Floats, y: Floats) -> float:
    """A round size at which a bin holds a few traces."""
    longest = max(np.ptp(x), np.ptp(y)) or 1.0
    size = max(2 * np.sqrt(np.ptp(x) * np.ptp(y) / len(x)), longest / min(len(x), 400))
    if min(np.ptp(x), np.ptp(y)) < size:
        size = max(size, 4 * longest / len(x))
    return float(f"{size:.1g}")
