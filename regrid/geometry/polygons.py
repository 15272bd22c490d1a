"""Which positions lie in a polygon, which may have several parts and holes."""

import numpy as np

from regrid.arrays import Floats, Integers, Mask
from regrid.errors import InputError

#: A position is on an edge within this share of the coordinates' size: 6 mm at a northing of 6e6.
_ON_EDGE = 1e-9


def rings_of(vertices: Floats, parts: Integers | None = None) -> list[Floats]:
    """The rings in rows of (x, y).

    A ring ends where it returns to its first vertex, at a row of NaN, and where ``parts`` changes.
    """
    rings, start = [], 0
    for stop in range(1, len(vertices) + 1):
        ring = vertices[start:stop]
        parted = stop == len(vertices) or (parts is not None and parts[stop] != parts[stop - 1])
        broken, closed = not np.isfinite(ring[-1]).all(), len(ring) > 3 and all(ring[-1] == ring[0])
        if parted or broken or closed:
            rings.append(ring[:-1] if broken else ring)
            start = stop
    rings = [ring for ring in rings if len(ring)]
    if not rings or any(np.linalg.matrix_rank(ring - ring[0]) < 2 for ring in rings):
        raise InputError(
            "The polygon, or a part of it, encloses no area. Give three or more vertices (x, y) "
            "that are not on one line, in order round its outline."
        )
    return rings


def in_polygon(rings: list[Floats], x: Floats, y: Floats) -> Mask:
    """Which positions lie inside a ring or on its edge. A ring inside another is a hole."""
    order = np.argsort(y, axis=None)
    east, north = np.ravel(x)[order].astype(float), np.ravel(y)[order].astype(float)
    inside = np.zeros(len(order), bool)
    depths = [sum(_surrounds(other, ring) for other in rings) for ring in rings]
    for number in np.argsort(depths):
        within, on_edge = _locate(rings[number], east, north)
        inside = inside & (on_edge | ~within) if depths[number] % 2 else inside | within | on_edge
    result = np.empty_like(inside)
    result[order] = inside
    return result.reshape(np.shape(x))


def _surrounds(outer: Floats, inner: Floats) -> bool:
    if (inner.min(axis=0) < outer.min(axis=0)).any() or (inner.max(0) > outer.max(0)).any():
        return False
    within, on_edge = _locate(outer, *inner[np.argsort(inner[:, 1])].T)
    return bool((within | on_edge).all() and not on_edge.all())


def _locate(ring: Floats, x: Floats, y: Floats) -> tuple[Mask, Mask]:
    """Which positions, sorted by y, have an odd number of edges to their east, and lie on one."""
    within, on_edge = np.zeros((2, len(x)), bool)
    slack = _ON_EDGE * np.abs(ring).max()
    for (x0, y0), (x1, y1) in zip(ring, np.roll(ring, -1, axis=0), strict=True):
        rows = slice(*np.searchsorted(y, [min(y0, y1) - slack, max(y0, y1) + slack]))
        east, north, dx, dy = x[rows] - x0, y[rows] - y0, x1 - x0, y1 - y0
        side = north * dx - east * dy
        within[rows] ^= ((y0 > y[rows]) != (y1 > y[rows])) & (side * dy > 0)
        beside = np.abs(east - dx / 2) <= abs(dx) / 2 + slack
        on_edge[rows] |= beside & (np.abs(side) <= slack * np.hypot(dx, dy))
    return within, on_edge
