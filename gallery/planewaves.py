"""Three plane waves by recursive filtering: figure 28 of "Inverse B-spline interpolation"."""

import numpy as np

from gallery.drawing import panels, show
from regrid import theory

WAVES = {0.7: 19, -1.0: 79, 0.1: 29}


def draw():
    figure, axes = panels(1, 2, height=4.4)
    numbers = {}
    for panel, degree in zip(axes, (1, 3), strict=True):
        section = np.zeros((90, 90))
        for slope, sample in WAVES.items():
            destructor = theory.regularization_filter({(1, 0): 1, (0, 1): slope}, degree)
            factor = theory.wilson_burg(destructor)
            spike = np.zeros((90, 90))
            spike[0, sample] = factor.coefficients[0]
            wave = factor.divide(spike)
            section += wave
            spread = np.cov(np.arange(90), aweights=wave[50] ** 2, bias=True)
            numbers[f"degree {degree}, slope {slope}: RMS width at trace 50"] = np.sqrt(spread)
        show(panel, section, f"Degree {degree}", 0.5, ("trace", "sample"))
    return figure, numbers
