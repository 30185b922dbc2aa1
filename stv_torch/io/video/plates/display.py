"""Light as a compositor's viewer shows it by default: in sRGB, with whatever is above white cut off."""

import functools

import numpy as np

SRGB = (0.64, 0.33, 0.30, 0.60, 0.15, 0.06, 0.3127, 0.3290)  # The x and y of red, green, blue and white.
_BRADFORD = np.array([[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]])
# Kodak's Cineon curve: 10-bit codes of black and of white, and the codes to a tenfold of light.
_LOG_BLACK = 95
_LOG_WHITE = 685
_LOG_DECADE = 300


def to_srgb_primaries(light: np.ndarray, chromaticities: tuple[float, ...]) -> np.ndarray:
    """(H, W, 3) light in other primaries, such as those of ACES. Its white becomes sRGB's white."""
    if np.allclose(chromaticities, SRGB, atol=1e-3):
        return light
    matrix = np.linalg.solve(_to_cones(SRGB), _to_cones(chromaticities))
    return light @ matrix.T.astype(np.float32)


def _to_cones(chromaticities: tuple[float, ...]) -> np.ndarray:
    """The (3, 3) matrix from RGB to Bradford's cone responses, scaled so that white gives ones."""
    x, y = np.reshape(chromaticities, (4, 2)).T
    cones = _BRADFORD @ np.stack([x, y, 1 - x - y])
    primaries = cones[:, :3] / cones[:, 3:]
    return primaries * np.linalg.solve(primaries, np.ones(3))


def shown(light: np.ndarray) -> np.ndarray:
    """Linear light, with white at 1, as uint16 on the curve of sRGB."""
    light = light.clip(0, 1)
    values = np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
    return np.rint(values * 65535).astype(np.uint16)


@functools.cache
def log_table() -> np.ndarray:
    """What is shown for each 16-bit value of a log plate."""
    black = 10 ** ((_LOG_BLACK - _LOG_WHITE) / _LOG_DECADE)
    light = 10 ** ((np.linspace(0, 1023, 65536) - _LOG_WHITE) / _LOG_DECADE)
    return shown((light - black) / (1 - black))
