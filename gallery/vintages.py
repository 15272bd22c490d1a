"""Two vintages merged: as they come, with one gain, shift and phase, and with all corrections."""

import regrid
from gallery.drawing import panels, show, snr
from pipelines.commands.demo import second_vintage
from regrid import synthetic


def draw():
    first = synthetic.cube(regrid.BinGrid(synthetic.GRID.origin, 32, (15, 12.5), (60, 56)))
    surveys, numbers = [first, second_vintage(first)], {}
    figure, axes = panels(1, 3, height=3.6)
    cases = {"As they come": False, "match=True": True, 'match="all"': "all"}
    for ax, (title, match) in zip(axes, cases.items(), strict=True):
        merged = regrid.merge(surveys, blend="priority", match=match)
        truth = synthetic.cube(merged.seismic.grid).amplitude.values
        second = merged.share.values[1] > 0.5
        numbers[f"{title}: SNR, dB"] = snr(
            merged.amplitude.values[second, 10:-10], truth[second, 10:-10]
        )
        extent = (0, merged.sizes["inline"], 512, 0)
        show(ax, merged.amplitude[:, 28], title, 0.8, ("inline", "ms"), extent)
    return figure, numbers
