"""Amplitude and f-k spectra of sections."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage
from scipy import fft
from scipy.signal.windows import tukey

from regrid.arrays import Floats
from regrid.errors import InputError
from regrid.plots.panels import colour_bar, labelled
from regrid.plots.slices import Section
from regrid.tasks.compute import AnyArray

#: The lowest level drawn, in dB below the peak.
_FLOOR, _FK_FLOOR = -80.0, -60.0


def amplitude_spectrum(section: Section) -> tuple[Floats, Floats]:
    """Frequencies, and the root of the power density averaged over the live traces.

    With the taper w, the density is dt |FFT(w d)|^2 / sum(w^2). It does not depend on the sample
    interval or the trace length, so the spectra of different surveys can be compared. The sum of
    w^2 leaves out absent samples, so mutes do not lower it.
    """
    interval, size = _interval(section), len(section.down)
    taper = tukey(size + 2, 0.25)[1:-1]
    power = np.abs(fft.rfft(_zeroed(section.values) * taper)) ** 2
    weight = np.isfinite(section.values).sum(axis=0) @ taper**2
    density = power.sum(axis=0) * interval / (weight or 1.0)
    return fft.rfftfreq(size, interval / 1000), np.sqrt(density)


def fk_spectrum(section: Section) -> tuple[Floats, Floats, Floats]:
    """Wavenumbers, frequencies and amplitudes [wavenumber, frequency].

    An event that gets later to the right has positive wavenumbers. They are in cycles per 1,000
    map units, or per trace if the spacing is not known.
    """
    traces, samples = section.values.shape
    taper = np.outer(tukey(traces + 2, 0.5)[1:-1], tukey(samples + 2, 0.25)[1:-1])
    size = fft.next_fast_len(max(traces, 256))
    spectrum = fft.ifft(fft.rfft(_zeroed(section.values) * taper, 2 * samples), size, axis=0)
    spacing = section.spacing / 1000 if section.spacing else 1.0
    return (
        fft.fftshift(fft.fftfreq(size, spacing)),
        fft.rfftfreq(2 * samples, _interval(section) / 1000),
        np.abs(fft.fftshift(spectrum, axes=0)),
    )


def draw_spectra(ax: Axes, sections: Mapping[str, Section]) -> None:
    """Amplitude spectra in dB below the highest peak among them."""
    if len({section.vertical for section in sections.values()}) > 1:
        raise InputError("Spectra in time and in depth share no axis. Draw them one at a time.")
    spectra = {label: amplitude_spectrum(section) for label, section in sections.items()}
    peak = max(amplitudes.max() for _, amplitudes in spectra.values())
    for number, (label, (frequencies, amplitudes)) in enumerate(spectra.items()):
        last = number == len(spectra) - 1
        style: Any = {"lw": 1.2, "color": "k"} if last else {"lw": 2.5, "alpha": 0.7}
        ax.plot(frequencies, _decibels(amplitudes, peak), label=label, **style)
    ax.set(ylim=(_FLOOR, 3), ylabel="Amplitude (dB)")
    ax.set_xlabel(_frequency_label(next(iter(sections.values()))), parse_math=False)
    ax.set_title("Amplitude spectrum", fontsize="medium")
    ax.margins(x=0)
    ax.grid(alpha=0.3)
    if len(spectra) > 1:
        ax.legend()


def _draw_fk(ax: Axes, section: Section) -> AxesImage:
    """The f-k spectrum in dB below its own peak. Returns the image, for a colour bar."""
    wavenumbers, frequencies, amplitudes = fk_spectrum(section)
    half_k, half_f = (wavenumbers[1] - wavenumbers[0]) / 2, frequencies[1] / 2
    image = ax.imshow(
        _decibels(amplitudes, amplitudes.max()).T,
        extent=(
            wavenumbers[0] - half_k,
            wavenumbers[-1] + half_k,
            -half_f,
            frequencies[-1] + half_f,
        ),
        origin="lower",
        aspect="auto",
        cmap="magma",
        vmin=_FK_FLOOR,
        vmax=0,
    )
    unit = _per_thousand(section.map_unit) if section.spacing else "cycles/trace"
    ax.set_xlabel(labelled("Wavenumber", unit), parse_math=False)
    ax.set_ylabel(_frequency_label(section), parse_math=False)
    ax.set_title(section.title, fontsize="medium", parse_math=False)
    return image


def draw_fk_row(axes: Sequence[Axes], sections: Sequence[Section]) -> None:
    """f-k spectra, on the same axes where their units agree."""
    images = [_draw_fk(ax, section) for ax, section in zip(axes, sections, strict=True)]
    colour_bar(images[-1], list(axes), "dB")
    if len({(ax.get_xlabel(), ax.get_ylabel()) for ax in axes}) == 1:
        widest, highest = (
            max(-ax.get_xlim()[0] for ax in axes),
            max(ax.get_ylim()[1] for ax in axes),
        )
        for ax in axes:
            ax.set(xlim=(-widest, widest), ylim=(0, highest))


def _interval(section: Section) -> float:
    intervals = np.diff(section.down)
    if not len(intervals) or not np.allclose(intervals, intervals[0], rtol=1e-2):
        raise InputError(
            f"A spectrum needs two or more evenly spaced {section.vertical} samples. "
            "Select an even part."
        )
    return float(abs(intervals.mean()))


def _zeroed(values: AnyArray) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def _decibels(amplitudes: Floats, peak: float) -> Floats:
    return 20 * np.log10(np.maximum(amplitudes / (peak or 1.0), 1e-10))


def _per_thousand(unit: str | None) -> str:
    return "cycles/km" if unit == "m" else f"cycles per 1000 {unit or 'units'}"


def _frequency_label(section: Section) -> str:
    if section.vertical_unit == "ms":
        return "Frequency (Hz)"
    return labelled("Vertical wavenumber", _per_thousand(section.vertical_unit))
