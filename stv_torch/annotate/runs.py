"""Maps of ids as compressed run lengths: a few kilobytes each, in the form that the page reads."""

import zlib

import numpy as np

from stv_torch.core.grids import Size


def pack(ids: np.ndarray) -> bytes:
    """(H, W) ids as zlib's stream of little-endian uint32: each run's id, and then each run's length."""
    flat = ids.ravel()
    starts = np.concatenate([[0], np.flatnonzero(flat[1:] != flat[:-1]) + 1])
    return zlib.compress(np.array([flat[starts], np.diff(starts, append=flat.size)], "<u4").tobytes())


def unpack(packed: bytes, size: Size) -> np.ndarray:
    """(H, W) uint8."""
    ids, lengths = np.frombuffer(zlib.decompress(packed), "<u4").reshape(2, -1)
    return np.repeat(ids.astype(np.uint8), lengths.astype(np.intp)).reshape(size)
