"""Class M: one smooth low-pass filter and its exact derivatives.

The filter is a series of cosines over the window, so its derivatives can be written down exactly. The
cosines' amplitudes are fitted by least squares to the errors that the standard limits. The pass band and the
stop band follow from the reporting rate.

With exact derivatives, the frequency of a steady tone comes out right anywhere in the pass band, and the stop
band covers the image, DC and every harmonic. So the filter is never tuned to the signal's frequency.
"""

import numpy as np

from pmud.estimators.base import Floats, Task
from pmud.estimators.filter_bank import GAIN_POINTS, Design, FilterBank

_LOWEST_RATE = 10  # frames/s; slower streams are picked from this rate's filter
_LENGTH_BY_TRANSITION = 4.4  # window (s) times transition band (Hz)
_LONGEST = 13  # reporting intervals; half of it stays below the 7 allowed for latency
_SPARE_TERMS = 24  # beyond the stop-band edge; they shape the far stop band
# The errors that the least-squares design counts as equally bad.
_GAIN_ERROR = 0.03  # in the pass band; it is corrected for steady signals, but not under modulation
_RAMP_ERROR = 0.0005  # TVE as a ratio, in a ramp of 1 Hz/s
_TONE_ERROR = 0.001  # Hz, from a 10 % tone out of band
_IMAGE_ERROR = 0.01  # Hz/s, from the image of a single phase
_NOISE_WEIGHT = 3.0  # draws the transition band down, which tames the step's overshoot
_LEAST_GAIN = 0.7  # the reach ends where the filter passes less


def _bands(nominal: int, rate: int) -> tuple[float, float, float]:
    """Return the pass band's and the stop band's edge in Hz from nominal, and the window's length in s."""
    rate = min(max(rate, _LOWEST_RATE), 2 * nominal)
    pass_edge = min(rate / 5, 5.0)
    stop_edge = min(rate / 2, nominal - 2 * pass_edge)  # the second harmonic of the lowest frequency
    return pass_edge, stop_edge, min(_LENGTH_BY_TRANSITION / (stop_edge - pass_edge), _LONGEST / rate)


def look_ahead(nominal: int, rate: int) -> float:
    """Return the seconds of signal needed after a report's instant, which is half the window."""
    _, _, length = _bands(nominal, rate)
    return length / 2


def build(task: Task) -> FilterBank:
    """Design the filter for the task's rates, and return it as a bank with the one nominal carrier."""
    pass_edge, stop_edge, length = _bands(task.nominal, task.rate)
    amplitudes = _cosine_series(task.nominal, pass_edge, stop_edge, length)
    time = np.arange(int(length / 2 * task.sample_rate - 0.5) + 1) / task.sample_rate
    prototypes = np.zeros((1, 3, len(time)))
    for order, amplitude in enumerate(amplitudes / (length * task.sample_rate)):
        speed = 2 * np.pi * order / length
        cosine, sine = amplitude * np.cos(speed * time), amplitude * np.sin(speed * time)
        prototypes[0] += cosine, speed * sine, -(speed**2) * cosine

    offsets = np.linspace(0, min(stop_edge, 8.0), GAIN_POINTS)
    reach = offsets[_response(offsets * length, len(amplitudes)) @ amplitudes >= _LEAST_GAIN][-1]
    gains = _response(np.linspace(0, reach, GAIN_POINTS) * length, len(amplitudes)) @ amplitudes
    return FilterBank(Design(np.array([float(task.nominal)]), prototypes, reach, gains), task)


def _response(bins: Floats, terms: int) -> Floats:
    """Return the spectrum of each cosine of the series at these bins. A bin is one cycle per window."""
    orders = np.arange(terms)
    response: Floats = (np.sinc(bins[:, np.newaxis] - orders) + np.sinc(bins[:, np.newaxis] + orders)) / 2
    return response


def _cosine_series(nominal: int, pass_edge: float, stop_edge: float, length: float) -> Floats:
    """Return the least-squares amplitudes of a window that ends with zero value, slope and curvature."""
    from scipy.linalg import lstsq, null_space

    orders = np.arange(int(stop_edge * length) + _SPARE_TERMS)

    def response(hertz: Floats) -> Floats:
        return _response(hertz * length, len(orders))

    dc = response(np.array([float(nominal)]))  # nulled exactly: a unipolar ADC has more of it than signal
    smooth = null_space(np.vstack([(-1.0) ** orders, (-1.0) ** orders * orders**2, dc]))
    band = np.linspace(0, pass_edge, 100)
    step = 0.01  # Hz, for the second difference
    curvature = (response(band + step) - 2 * response(band) + response(band - step)) / step**2
    tones = stop_edge + np.linspace(0, 1, 2000) ** 2 * 2 * _SPARE_TERMS / length  # densest at the edge
    images = 2 * nominal + np.linspace(-pass_edge, pass_edge, 100)
    rows = np.vstack(
        [
            response(band) / _GAIN_ERROR,
            curvature / (4 * np.pi) / _RAMP_ERROR,
            response(tones) * 0.1 * tones[:, np.newaxis] / _TONE_ERROR,
            response(images) * 2 * np.pi * images[:, np.newaxis] ** 2 / _IMAGE_ERROR,
            _NOISE_WEIGHT * np.eye(len(orders)),
        ]
    )
    solution = lstsq(rows @ smooth, (np.arange(len(rows)) < len(band)) / _GAIN_ERROR)
    assert solution is not None
    amplitudes: Floats = smooth @ solution[0]
    return amplitudes / float(amplitudes[0])  # unit gain at the carrier
