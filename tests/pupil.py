"""A slow, plain PSF for tests: plane waves summed over a grid on the pupil, by FFT."""

import numpy as np
from scipy import fft


def pupil_psf(
    foci, pixel, na, wavelength, index, sample_index=None, depth=0.0, size=512, coma=0.0, rim=1.0
):
    """Return the (focus, size, size) intensity at points, centred at ``size // 2``. In µm."""
    n1, n2 = index, sample_index or index
    u, v = np.meshgrid(*[fft.fftfreq(size, pixel) * wavelength] * 2)
    sine, turn = np.hypot(u, v), np.arctan2(v, u)
    edge = np.clip((min(na, n2) - sine) / u[0, 1] + 0.5, 0, 1)
    sine = np.minimum(sine, min(na, n2))
    c1, c2 = np.sqrt(1 - (sine / n1) ** 2), np.sqrt(1 - (sine / n2) ** 2)
    ts, tp = 2 * n1 * c1 / (n1 * c1 + n2 * c2), 2 * n1 * c1 / (n2 * c1 + n1 * c2)
    cos, sin = np.cos(turn), np.sin(turn)
    field = [tp * c2 * cos**2 + ts * sin**2, (tp * c2 - ts) * sin * cos, tp * sine / n2 * cos]
    other = [tp * c2 * sin**2 + ts * cos**2, field[1], tp * sine / n2 * sin]
    pupil = np.array(field + other) * edge * rim ** ((sine / na) ** 4 / 2) / np.sqrt(c1)
    planes = []
    for focus in foci:
        path = depth * n2 * c2 - focus * n1 * c1 + coma * (3 * (sine / na) ** 2 - 2) * u / na
        waves = (pupil * np.exp(2j * np.pi * path / wavelength)).astype(np.complex64)
        planes.append(fft.fftshift((abs(fft.ifft2(waves)) ** 2).sum(axis=0)))
    return np.array(planes, float)


def middle(array, *reach):
    """Cut the last axes to ``reach`` on either side of ``shape // 2``."""
    lengths = array.shape[-len(reach) :]
    return array[
        (..., *(slice(n // 2 - r, n // 2 + r + 1) for n, r in zip(lengths, reach, strict=True)))
    ]
