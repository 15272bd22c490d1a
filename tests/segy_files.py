"""SEG-Y files put together byte by byte, without the package's own reader or writer."""

import struct

import numpy as np

from regrid import BinGrid

GRID = BinGrid((620200.3, 6074300.7), 32.0, (25.0, 12.5), (7, 9), (100, 300), (1, 2))
_SHORT = {29, 69, 71, 89, 109, 115, 117, 215}


class Survey:
    """A small cube in flat arrays, whose ``trace`` and ``binary`` headers a test can change.

    Both map a first byte to values, or to (struct format, values).
    """

    def __init__(self, grid=GRID, samples=11):
        self.grid = grid
        i, j = np.indices(grid.shape).reshape(2, -1)
        self.inline, self.crossline = grid.inlines[i], grid.crosslines[j]
        self.x, self.y = grid.to_map(i, j)
        self.values = np.random.default_rng(5).normal(size=(len(i), samples)).astype(np.float32)
        self.trace = {29: 1, 71: -100, 115: samples, 117: 4000}
        self.trace |= {181: 100 * self.x, 185: 100 * self.y, 189: self.inline, 193: self.crossline}
        self.binary = {3217: 4000, 3221: samples, 3225: 5, 3255: 1, 3501: 0x0100}
        self.text = ""

    @property
    def cube(self):
        return self.values.reshape(*self.grid.shape, -1)

    def move(self, moves):
        """Put fields at other bytes, given as {old: new}."""
        taken = {old: self.trace.pop(old) for old in moves}
        self.trace |= {new: taken[old] for old, new in moves.items() if new}
        return self

    def write(self, path, keep=None, order=">", encoding="cp037", stanzas=b"", su=False):
        lines = [f"C{k:2d} {line}".ljust(80) for k, line in enumerate(self.text.split("\n"), 1)]
        head = bytearray("".join(lines).ljust(3200).encode(encoding) + bytes(400))
        for byte, value in self.binary.items():
            _pack(head, byte, order, *(value if isinstance(value, tuple) else ("h", value)))
        parts = [] if su else [head, stanzas]
        for k in range(len(self.values)) if keep is None else np.arange(len(self.values))[keep]:
            header = bytearray(240)
            for byte, given in self.trace.items():
                usual = "h" if byte in _SHORT else "i"
                kind, values = given if isinstance(given, tuple) else (usual, given)
                _pack(header, byte, order, kind, values[k] if np.ndim(values) else values)
            parts += [header, self.values[k].astype(self.values.dtype.newbyteorder(order))]
        path.write_bytes(b"".join(map(bytes, parts)))
        return path


def _pack(raw, byte, order, kind, value):
    if kind not in "fd":
        kind, value = kind.upper(), round(float(value)) % 256 ** struct.calcsize(kind)
    struct.pack_into(order + kind, raw, byte - 1, value)


def assert_opens_as(cube, survey, live=None, within=0.011):
    """The cube has the survey's lines, samples and positions, also on its dead bins."""
    grid = survey.grid
    live = np.ones(grid.shape, bool) if live is None else np.reshape(live, grid.shape)
    assert (cube.sizes["inline"], cube.sizes["crossline"]) == grid.shape
    cube = cube.sel(inline=grid.inlines, crossline=grid.crosslines)
    np.testing.assert_array_equal(cube.trace_mask, live)
    np.testing.assert_array_equal(cube.amplitude, np.where(live[..., None], survey.cube, np.nan))
    np.testing.assert_allclose(cube.cdp_x.values.ravel(), survey.x, rtol=0, atol=within)
    np.testing.assert_allclose(cube.cdp_y.values.ravel(), survey.y, rtol=0, atol=within)
