"""Light as a compositor's viewer shows it by default: in sRGB, with whatever is above white cut off."""

import functools

import numpy as np

SRGB = (0.64, 0.33, 0.30, 0.60, 0.15, 0.06, 0.3127, 0.3290)  # The x and y of red, green, blue and white.
_D65 = SRGB[6:]
_ACES_WHITE = (0.32168, 0.33767)
# Chromaticities by the names that the Color Interop Forum's ids, such as lin_ap1_scene, give them.
PRIMARIES = {
    "rec709": SRGB,
    "srgb": SRGB,
    "ap0": (0.7347, 0.2653, 0.0, 1.0, 0.0001, -0.077, *_ACES_WHITE),
    "ap1": (0.713, 0.293, 0.165, 0.830, 0.128, 0.044, *_ACES_WHITE),
    "p3d65": (0.68, 0.32, 0.265, 0.69, 0.15, 0.06, *_D65),
    "rec2020": (0.708, 0.292, 0.170, 0.797, 0.131, 0.046, *_D65),
    "adobergb": (0.64, 0.33, 0.21, 0.71, 0.15, 0.06, *_D65),
}
GAMMAS = {"lin": 1.0, "g18": 1.8, "g22": 2.2, "g24": 2.4, "g26": 2.6}
CURVES = {"srgb", *GAMMAS}
_BRADFORD = np.array([[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]])
# Kodak's Cineon curve: 10-bit codes of black and of white, and the codes to a tenfold of light.
_LOG_BLACK = 95
_LOG_WHITE = 685
_LOG_DECADE = 300


def to_linear(values: np.ndarray, curve: str) -> np.ndarray:
    """Return the light that `values` stand for on one of the `CURVES`."""
    if curve == "lin":
        return values
    values = values.clip(0)
    if curve == "srgb":
        return np.where(values <= 0.04045, values / 12.92, ((values + 0.055) / 1.055) ** 2.4)
    return values ** GAMMAS[curve]


def to_srgb_primaries(light: np.ndarray, chromaticities: tuple[float, ...]) -> np.ndarray:
    """Convert (H, W, 3) linear light from other primaries, such as those of ACES, to sRGB's."""
    if np.allclose(chromaticities, SRGB, atol=1e-3):
        return light
    matrix = np.linalg.solve(_to_cones(SRGB), _to_cones(chromaticities))
    return light @ matrix.T.astype(np.float32)


def _to_cones(chromaticities: tuple[float, ...]) -> np.ndarray:
    """Return the (3, 3) matrix from RGB to Bradford's cone responses, scaled so that white gives ones."""
    x, y = np.reshape(chromaticities, (4, 2)).T
    cones = _BRADFORD @ np.stack([x, y, 1 - x - y])
    primaries = cones[:, :3] / cones[:, 3:]
    return primaries * np.linalg.solve(primaries, np.ones(3))


def shown(light: np.ndarray) -> np.ndarray:
    """Encode linear light, with white at 1, as uint16 on the sRGB curve."""
    light = light.clip(0, 1)
    values = np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
    return np.rint(values * 65535).astype(np.uint16)


@functools.cache
def log_table() -> np.ndarray:
    """Return the displayed uint16 value for each 16-bit code of a log plate."""
    black = 10 ** ((_LOG_BLACK - _LOG_WHITE) / _LOG_DECADE)
    light = 10 ** ((np.linspace(0, 1023, 65536) - _LOG_WHITE) / _LOG_DECADE)
    return shown((light - black) / (1 - black))
