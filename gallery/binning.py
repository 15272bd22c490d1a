"""Binning against degrees 1 and 3: figures 33 to 36 of "Inverse B-spline interpolation"."""

from gallery.drawing import panels, show, snr
from regrid import synthetic

TIME = synthetic.TIME[44:76]


def draw():
    grid = synthetic.GRID
    traces, truth = synthetic.marine(grid, TIME), synthetic.cube(grid, TIME).amplitude
    binned = traces.seismic.bin(grid)
    cubes = {"Binning": binned.amplitude}
    for degree in (1, 3):
        cube = traces.seismic.regularize(grid, regularizer="planewave", degree=degree)
        cubes[f"Degree {degree}"] = cube.amplitude

    figure, axes = panels(2, 4)
    i, j = grid.to_index(traces.cdp_x[::3], traces.cdp_y[::3])
    axes[0, 0].plot(i, j, "k,")
    axes[0, 0].set(title="Every third midpoint", xlim=(0, 96), ylim=(128, 0), ylabel="crossline")
    show(axes[1, 0], 2 - binned.fold, "Fold: 0 white, 4 black", 2, ("inline", "crossline"))
    clip = 0.7 * float(abs(truth).max())
    for column, (name, cube) in zip(axes.T[1:], cubes.items(), strict=True):
        show(column[0], cube.sel(time=240), f"{name}: 240 ms", clip)
        error = (cube - truth).sel(time=240)
        show(column[1], error, "Its error, times 10", clip / 10, ("inline", ""))
    numbers = {f"{name}: SNR, dB": snr(cube.fillna(0), truth) for name, cube in cubes.items()}
    return figure, numbers | {"Empty bins, %": 100 * float((binned.fold == 0).mean())}
