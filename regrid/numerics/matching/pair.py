"""Fitting the differences between a survey and a reference, on patches of their overlap.

The survey, with its differences undone, should equal the reference. Position, shift, phase and gain
are found together by Gauss-Newton steps, since on dipping beds a lateral move looks like a time
shift. Those steps alternate with updates of a Wiener filter and of a gain curve. A third of the
patches is withheld, to judge each correction. Lengths are in samples and bins.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from regrid.arrays import Array, Floats, Mask
from regrid.numerics.forward.axis import warp
from regrid.numerics.matching.filters import continued
from regrid.numerics.matching.smooth import gain_curve, shift_surface

#: The filter does not try to restore what is weaker than this share of the survey's power.
_WATER_LEVEL = 3e-5
#: In dominant periods: the filter's half-length, and the lengths of tapers and of gain smoothing.
_FILTER_PERIODS, _TAPER_PERIODS, _GAIN_PERIODS = 3, 1.5, 1
#: The cost of moving by one bin, as a share of the misfit. It settles what the data leave open.
_MOVE_COST = 0.002
#: Above the second squared coherence a band is matched freely. Below the first it gets this gain
#: at most, which is less than one so that the flank of a restored band does not lift it.
_INCOHERENT_GAIN = 0.8
_INCOHERENT, _COHERENT = 0.25, 0.6
_FINER = 8


@dataclass(frozen=True)
class Differences:
    """How a survey differs from its reference.

    ``survey(x, t) = gain * exp(curve(t)) * rotated(reference, phase)(x - position, t - shift -
    local)``, where ``local`` is each patch's own shift. ``response`` is the filter that undoes the
    rest, from zero to the Nyquist frequency. The phase is in radians.
    """

    position: tuple[float, float] = (0.0, 0.0)
    shift: float = 0.0
    phase: float = 0.0
    gain: float = 1.0
    response: Array | None = None
    curve: Floats | None = None
    local: Floats | None = None

    def without(self, correction: str) -> "Differences":
        """The same, less one correction."""
        field = {"spectrum": "response", "gain_curve": "curve", "shift_map": "local"}
        name = field.get(correction, correction)
        if getattr(self, name) is None:
            return self
        return replace(self, **{name: getattr(Differences(), name)})


class Spectra(NamedTuple):
    """Power spectra summed over traces, and the cross-spectrum."""

    survey: Floats
    reference: Floats
    cross: Array


class Overlap:
    """Patches ``[patch, i, j, sample]`` of a survey, and of its reference with a lateral margin.

    Absent samples are NaN. ``centres`` are the patches' positions.
    """

    def __init__(self, survey: Array, reference: Array, centres: Floats) -> None:
        self.centres, self.length = centres, survey.shape[-1]
        self._core = survey.shape[1:3]
        self._margins = [
            (wide - n) // 2 for wide, n in zip(reference.shape[1:3], self._core, strict=True)
        ]
        inner = (slice(m, m + n) for m, n in zip(self._margins, self._core, strict=True))
        self._live = self._flat(np.isfinite(survey))
        self._reference_live = self._flat(np.isfinite(reference[:, *inner]))
        # One scale for both keeps single precision within its range, whatever the units.
        self._scales = [_rms(survey), _rms(reference)]
        self._reference = _filled(reference / self._scales[1], level=True)
        self.size = fft.next_fast_len(self.length + self.length // 2 + 8, real=True)
        traces = (survey / self._scales[0]).astype(np.float32).reshape(-1, self.length)
        self.omega = 2 * np.pi * fft.rfftfreq(self.size)
        power = self._power(fft.rfft(_filled(traces)[None], self.size))
        #: The dominant period, in samples.
        self.period = float(np.clip(2 * np.pi * power.sum() / (power @ self.omega + 1e-30), 4, 64))
        self._survey = continued(traces, self.size, self.period).reshape(len(survey), -1, self.size)
        self.reach = int(np.clip(_FILTER_PERIODS * self.period, 2, max(self.length // 5, 2)))
        self.withheld = np.arange(len(survey)) % 3 == 1
        self._weights: dict[int, Array] = {}

    @property
    def traces(self) -> int:
        """How many traces have enough live samples in both."""
        return int(((self._live & self._reference_live).sum(axis=-1) >= 16).sum())

    def first_guess(self) -> tuple[Differences, float, float]:
        """The constants at the peak of the correlation's envelope, and the height of that peak.

        The last number is what chance gives: the height for the reference reversed in time.
        """
        taper = self._taper(self._live & self._reference_live) ** 0.5
        reference = self._moved((0, 0))[0] * taper
        ours, peaks = fft.rfft(self._survey[..., : self.length] * taper, self.size), []
        lags = fft.fftfreq(self.size * _FINER, 1 / self.size)
        for traces in (reference[..., ::-1], reference):
            theirs = fft.rfft(traces, self.size)
            analytic = fft.ifft((ours * theirs.conj()).sum(axis=(0, 1)), len(lags), norm="forward")
            peak = int(np.argmax(np.abs(analytic) * (np.abs(lags) <= self.length / 4)))
            most = np.sqrt(self._smoothed(self._power(ours)) * self._smoothed(self._power(theirs)))
            peaks.append(float(abs(analytic[peak]) / (most.sum() + 1e-30)))
        gain = self._scales[0] / self._scales[1]
        guess = Differences((0.0, 0.0), float(lags[peak]), float(np.angle(analytic[peak])), gain)
        return guess, peaks[1], peaks[0]

    def fitted(self, start: Differences, move: bool, local: bool, rounds: int) -> Differences:
        """Refine all differences on the patches that are not withheld."""
        found = replace(start, local=np.zeros(len(self.centres)) if local else None)
        for _ in range(2 if start.response is None or local else 0):
            found = self.stepped(found, move)
        for _ in range(rounds):
            found = self.stepped(self._with_curve(self._with_filter(found)), move)
        found = self._without_raised_noise(found)
        if found.local is not None:
            level = np.average(found.local, weights=self.shift_weights(found) + 1e-30)
            found = replace(found, shift=found.shift + level, local=found.local - level)
        return self.levelled(found)

    def levelled(self, found: Differences) -> Differences:
        """With the gain for equal power in the shared band. Least squares dims noisy data."""
        ours, theirs, cross = self.spectra(found)
        weight = np.abs(cross)
        return replace(
            found,
            gain=found.gain * float(np.sqrt((weight @ ours + 1e-30) / (weight @ theirs + 1e-30))),
        )

    def errors(self, found: Differences) -> Floats:
        """The squared NRMS of each withheld patch, whose own shift is predicted from the others."""
        if found.local is not None:
            used = ~self.withheld
            surface = shift_surface(
                self.centres[used], found.local[used], self.shift_weights(found)[used]
            )
            found = replace(found, local=surface(self.centres))
        ours, theirs = self._undone(found), self._moved(found.position)[0]
        weights = self._weights_for(found)
        a, b, misfit = (
            (weights * x * x).sum(axis=(1, 2), dtype=float) for x in (ours, theirs, ours - theirs)
        )
        errors = 200**2 * misfit / ((np.sqrt(a) + np.sqrt(b)) ** 2 + 1e-30)
        return np.where(b > 1e-6 * b.max(), errors, np.nan)[self.withheld]

    def spectra(self, found: Differences) -> Spectra:
        """Of the corrected survey and the reference, in units of the reference's RMS amplitude."""
        taper = self._weights_for(found) ** 0.5
        ours, theirs = (
            fft.rfft(x * taper, self.size)
            for x in (self._undone(found), self._moved(found.position)[0])
        )
        cross = (ours * theirs.conj()).sum(axis=(0, 1), dtype=complex)
        return Spectra(
            *(self._smoothed(x) for x in (self._power(ours), self._power(theirs), cross))
        )

    def coherence(self, found: Differences) -> Floats:
        """The squared coherence at each frequency."""
        ours, theirs, cross = self.spectra(found)
        return np.asarray(
            np.abs(cross) ** 2 / (ours * theirs + 1e-30 + 1e-16 * ours.max() * theirs.max())
        )

    def shift_weights(self, found: Differences) -> Floats:
        """How well each patch fixes its own shift."""
        ours, theirs = self._undone(found), self._moved(found.position)[0]
        weights = self._weights_for(found)
        shared, misfit = (
            (weights * x).sum(axis=(1, 2), dtype=float)
            for x in (ours * theirs, (ours - theirs) ** 2)
        )
        return np.asarray(
            weights.sum(axis=(1, 2)) * shared.clip(0) / (misfit + 0.03 * shared.mean() + 1e-30)
        )

    def stepped(self, found: Differences, move: bool) -> Differences:
        """One Gauss-Newton step in shift, phase, gain and position, and in each patch's shift."""
        spectrum, (theirs, *slopes) = self._spectrum(found), self._moved(found.position, move)
        turns = (1j * self.omega).astype(np.complex64), np.complex64(-1j), np.float32(-1)
        columns = [self._traces(spectrum * turn) for turn in turns] + [-slope for slope in slopes]
        stacked = np.stack([*columns, theirs + columns[2]], axis=1).reshape(
            len(theirs), len(columns) + 1, -1
        )
        products = (
            stacked * self._weights_for(found).reshape(len(theirs), 1, -1)
        ) @ stacked.swapaxes(1, 2)
        products, local = products.astype(float), found.local
        misfit, reduced = products[~self.withheld, -1, -1].sum(), products
        if local is not None:
            stiffness = 0.02 * products[:, 0, 0].mean() + 1e-30
            own = products[:, 0].copy()
            own[:, -1] -= stiffness * local
            own /= (products[:, 0, 0] + stiffness)[:, None]
            reduced = products - products[:, :, :1] * own[:, None]
        total = reduced[~self.withheld].sum(axis=0)
        matrix = total[:-1, :-1] + np.diag([0, 0, 0, *[_MOVE_COST * misfit] * len(slopes)])
        step = np.linalg.lstsq(matrix, total[:-1, -1], rcond=1e-7)[0]
        step /= max(1, abs(step[0]) / self.period * 4, *np.abs(step[1:]))
        if local is not None:
            local = local + (own[:, -1] - own[:, :-1] @ step).clip(
                -self.period / 4, self.period / 4
            )
        position = np.clip(np.add(found.position, step[3:] if move else 0), -1.5, 1.5)
        return replace(
            found,
            position=(float(position[0]), float(position[1])),
            shift=found.shift + float(step[0]),
            phase=found.phase + float(step[1]),
            gain=found.gain * float(np.exp(step[2])),
            local=local,
        )

    def _with_filter(self, found: Differences) -> Differences:
        """With the least-squares filter. Every second sample is plenty to design it on."""
        weights = (self._weights_for(found) * ~self.withheld[:, None, None])[..., ::2]
        plain = fft.irfft(self._spectrum(found.without("spectrum")), self.size)
        lags = np.arange(-self.reach, self.reach + 1)
        wrapped = np.roll(plain, self.reach, axis=-1)[..., : self.length + 2 * self.reach]
        used = weights > 0
        roots = np.sqrt(weights[used], dtype=float)
        rows = sliding_window_view(wrapped, len(lags), -1)[..., ::2, ::-1][used] * roots[:, None]
        # A trend in gain is fitted too, or the filter would imitate it with a spectral tilt.
        theirs = self._moved(found.position)[0][..., ::2][used] * roots
        times = np.nonzero(used)[2].astype(float)
        times = (times - np.average(times, weights=theirs**2 + 1e-30)) / self.length
        current = self._undone(found)[..., ::2][used] * roots
        trends = np.column_stack([times, times**2 - np.mean(times**2), times**3])
        rows = np.column_stack([rows, current[:, None] * trends])
        matrix, spike = rows.T @ rows, np.arange(rows.shape[1]) == self.reach
        water = _WATER_LEVEL * matrix[self.reach, self.reach] + 1e-30
        solution = np.linalg.solve(
            matrix + water * np.eye(len(spike)), theirs @ rows + water * spike
        )
        taps = np.zeros(self.size)
        taps[lags] = solution[: len(lags)]
        tapered = plain[..., : self.length] * self._weights_for(found)
        return self._with_constants_of(
            found, fft.rfft(taps), self._power(fft.rfft(tapered, self.size))
        )

    def _with_constants_of(self, found: Differences, response: Array, power: Floats) -> Differences:
        """With a filter whose mean gain, phase and delay have moved into the constants."""
        shared = power * np.minimum(np.abs(response), 1) ** 2 + 1e-30
        level = float(np.exp(np.average(np.log(np.abs(response) + 1e-9), weights=shared)))
        delay, phase = np.polyfit(self.omega, np.angle(response), 1, w=np.sqrt(shared))
        return replace(
            found,
            shift=found.shift + float(delay),
            phase=found.phase - float(phase),
            gain=found.gain / level,
            response=response / level * np.exp(-1j * (phase + delay * self.omega)),
        )

    def _without_raised_noise(self, found: Differences) -> Differences:
        if found.response is None:
            return found
        free = np.clip((self.coherence(found) - _INCOHERENT) / (_COHERENT - _INCOHERENT), 0, 1)
        excess = np.maximum(np.abs(found.response) / _INCOHERENT_GAIN, 1) ** (1 - free)
        return replace(found, response=found.response / excess)

    def _with_curve(self, found: Differences) -> Differences:
        weights = self._weights_for(found) * ~self.withheld[:, None, None]
        ours, theirs = self._undone(found), self._moved(found.position)[0]
        sums = [
            (weights * x).sum(axis=(0, 1), dtype=float) for x in (ours**2, theirs**2, ours * theirs)
        ]
        # The curve scales the survey's own samples, which come this much later.
        index = np.arange(self.length)
        own, other, shared = (np.interp(index - found.shift, index, x, 0, 0) for x in sums)
        curve = gain_curve(own, other, shared, found.curve, _GAIN_PERIODS * self.period)
        level = float(np.average(curve, weights=np.abs(shared) + 1e-30))
        return replace(found, gain=found.gain * np.exp(level), curve=curve - level)

    def _spectrum(self, found: Differences) -> Array:
        """The spectra of the survey's traces, with the differences undone."""
        scale = self._scales[0] / self._scales[1] / found.gain
        if found.curve is not None:
            ends = np.linspace(found.curve[-1], found.curve[0], self.size - self.length)
            scale = scale * np.exp(-np.r_[found.curve, ends])
        shifts = found.shift + np.reshape(0 if found.local is None else found.local, (-1, 1, 1))
        factors = np.exp(1j * (self.omega * shifts - found.phase))
        factors = factors * (1 if found.response is None else found.response)
        return fft.rfft(self._survey * np.float32(scale), self.size) * factors.astype(np.complex64)

    def _undone(self, found: Differences) -> Array:
        return self._traces(self._spectrum(found))

    def _traces(self, spectrum: Array) -> Array:
        return fft.irfft(spectrum, self.size)[..., : self.length]

    def _moved(self, position: tuple[float, float], slopes: bool = False) -> list[Array]:
        """The reference's core, moved by some bins; then its derivatives by that move."""
        if not slopes and not any(position):
            (top, left), (rows, columns) = self._margins, self._core
            return [self._flat(self._reference[:, top : top + rows, left : left + columns])]
        operators = []
        for move, margin, size in zip(position, self._margins, self._core, strict=True):
            nodes, unit = margin + np.arange(size)[None], np.eye(size + 2 * margin)
            at, ahead, behind = (
                warp(unit, nodes - (move + step) * (margin > 0), "bspline5").T.astype(np.float32)
                for step in (0, 0.05, -0.05)
            )
            operators.append((at, 10 * (ahead - behind)))
        (down, down_slope), (along, along_slope) = operators
        pairs = [(down, along), (down_slope, along), (down, along_slope)][: 3 if slopes else 1]
        patches = self._reference.reshape(*self._reference.shape[:2], -1)
        shape = (len(patches), self._core[0], -1, self.length)
        return [self._flat(second @ (first @ patches).reshape(shape)) for first, second in pairs]

    def _weights_for(self, found: Differences) -> Array:
        """One where both are live, fading to zero at the edges, where a filter is not exact."""
        shift = round(found.shift)
        if shift not in self._weights:
            live = scipy.ndimage.shift(self._live, (0, 0, -shift), order=0)
            self._weights[shift] = self._taper(live & self._reference_live)
        return self._weights[shift]

    def _taper(self, live: Mask) -> Array:
        width = int(min(_TAPER_PERIODS * self.period, self.length / 4)) | 1
        share = scipy.ndimage.uniform_filter1d(
            live.astype(np.float32), 2 * width + 1, mode="constant"
        )
        return live * np.clip(2 * share - 1, 0, 1) ** 2

    def _smoothed(self, spectrum: Array) -> Array:
        return scipy.ndimage.gaussian_filter1d(
            spectrum, self.size / (8 * self.reach), mode="mirror"
        )

    @staticmethod
    def _power(spectra: Array) -> Floats:
        return np.asarray((spectra.real**2 + spectra.imag**2).sum(axis=(0, 1), dtype=float))

    @staticmethod
    def _flat(patches: Array) -> Array:
        return patches.reshape(len(patches), -1, patches.shape[-1])


def nearest_offset(survey: Array, reference: Array) -> tuple[int, int]:
    """The whole bins by which patches lie off the reference, searched over its margin."""
    rows, columns, length = survey.shape[1:]
    size = fft.next_fast_len(length + length // 4, real=True)
    live = [np.asarray(np.isfinite(x).any(axis=-1)) for x in (survey, reference)]
    ours, theirs = (fft.rfft(_filled(x / _rms(x)), size) for x in (survey, reference))
    # Both get the same spectrum, a little whiter than their own, which sharpens the peak.
    powers = [
        scipy.ndimage.gaussian_filter1d((np.abs(x) ** 2).mean(axis=(0, 1, 2)), 3)
        for x in (ours, theirs)
    ]
    shape = np.minimum(*(power / (power.max() + 1e-30) for power in powers)) ** 0.35
    ours, theirs = (
        x * (shape / np.sqrt(p + 1e-6 * p.max() + 1e-30))
        for x, p in zip((ours, theirs), powers, strict=True)
    )
    energies = [(np.abs(x) ** 2).sum(axis=-1) for x in (ours, theirs)]
    near = np.abs(fft.fftfreq(size, 1 / size)) <= length / 4
    margins = (np.array(reference.shape[1:3]) - (rows, columns)) // 2
    scores, counts = np.zeros((2, *(2 * margins + 1)))
    for top, left in np.ndindex(scores.shape):
        part = np.s_[:, top : top + rows, left : left + columns]
        both = live[0] & live[1][part]
        norm = np.sqrt((energies[0] * both).sum() * (energies[1][part] * both).sum()) + 1e-30
        analytic = fft.ifft((ours * theirs[part].conj()).sum(axis=(1, 2)), size, norm="forward")[
            :, near
        ]
        # Each patch may have a shift of its own, but one shift for them all is more telling.
        peaks = np.abs(analytic).max(axis=1).sum() + np.abs(analytic.sum(axis=0)).max()
        distance = (top - margins[0]) ** 2 + (left - margins[1]) ** 2
        scores[top, left], counts[top, left] = (
            peaks / norm * (1 - _MOVE_COST / 4 * distance),
            both.sum(),
        )
    best = np.unravel_index(np.argmax(scores * (counts >= counts.max() / 4)), scores.shape)
    return int(margins[0] - best[0]), int(margins[1] - best[1])


def _rms(samples: Array) -> float:
    numbers = samples[np.isfinite(samples)].astype(float)
    return float(np.sqrt(np.mean(numbers**2))) if numbers.any() else 1.0


def _filled(patches: Array, level: bool = False) -> Array:
    """Patches with zero in place of NaN; or with ``level``, the mean of the slice of the patch."""
    live = np.isfinite(patches)
    filled = np.where(live, patches, 0).astype(np.float32)
    if not level or live.all():
        return filled
    count = np.maximum(live.sum(axis=(1, 2), keepdims=True, dtype=np.float32), 1)
    return np.where(live, filled, filled.sum(axis=(1, 2), keepdims=True) / count)
