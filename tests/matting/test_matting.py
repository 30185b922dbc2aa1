"""Mattes of composed pictures whose alpha and colours are known."""

import cv2
import numpy as np
import pytest
import torch
from scipy import ndimage

import stv_torch as stv
from stv_torch.matting import pull_matte
from stv_torch.matting.band import find_band
from stv_torch.matting.edges import feathered, grown
from stv_torch.matting.laplacian import Laplacian
from tests.pretended_device import PretendedDevice
from tests.scenes import texture

RED = (200, 70, 60)
GREEN = (50, 170, 80)


def disc(size, radius):
    """(H, W) distances from its edge, positive inside."""
    rows, columns = np.indices(size)
    return radius - np.hypot(rows - 0.52 * size[0], columns - 0.47 * size[1])


def composed(alpha, front=RED, back=GREEN):
    """A (3, H, W) picture, and the object's own (H, W, 3) colours."""
    own, behind = texture(*alpha.shape, front, 1), texture(*alpha.shape, back, 2)
    picture = np.rint(alpha[..., None] * own + (1 - alpha[..., None]) * behind).astype(np.uint8)
    return torch.from_numpy(picture).permute(2, 0, 1), own


def alpha_of(picture, mask, **options):
    return pull_matte(picture, torch.from_numpy(mask), **options).alpha.numpy()


@pytest.mark.parametrize("size", [(120, 160), (481, 350), (1081, 1203)])
@pytest.mark.parametrize("back", [GREEN, (180, 80, 70), RED], ids=["unlike", "alike", "the same"])
def test_a_hard_edge_stays_hard(size, back):
    depth = disc(size, size[0] / 6)
    alpha = alpha_of(composed(1.0 * (depth > 0), back=back)[0], depth > 0)
    margin = max(5, size[0] / 100)
    assert alpha[depth > margin].min() > 0.99
    assert alpha[depth < -margin].max() < 0.01
    assert np.abs(alpha - (depth > 0))[np.abs(depth) < 1].mean() < (0.03 if back == GREEN else 0.2)


@pytest.mark.parametrize("size", [(480, 400), (1081, 1203)])
def test_a_blurred_edge_is_soft_and_loses_the_backgrounds_colour(size):
    truth = ndimage.gaussian_filter(1.0 * (disc(size, size[0] / 6) > 0), size[0] / 200)
    picture, own = composed(truth)
    matte = pull_matte(picture, torch.from_numpy(truth > 0.5))
    assert np.abs(matte.alpha.numpy() - truth).sum() < 0.25 * np.abs((truth > 0.5) - truth).sum()
    colours = 255 * matte.foreground().permute(1, 2, 0).numpy()
    edge = (truth > 0.2) & (truth < 0.8)
    assert np.abs((colours - own)[edge].mean(0)).max() < 10  # The picture itself is 75 off.
    untouched = (matte.alpha == 1) | (matte.alpha == 0)
    assert np.array_equal(colours.round()[untouched], picture.permute(1, 2, 0)[untouched])


def test_hairs_that_the_mask_lacks_are_found():
    depth = disc((480, 400), 80)
    hairs = np.zeros((480, 400), np.uint8)
    for angle in np.linspace(0, 2 * np.pi, 150):
        tip = np.array([188, 250]) + 86 * np.array([np.cos(angle), np.sin(angle)])
        cv2.line(hairs, (188, 250), tip.round().astype(int).tolist(), 1)
    truth = (depth > 0) | (hairs > 0)
    alpha = alpha_of(composed(1.0 * truth)[0], depth > 0)
    beside = (depth < -1) & (depth > -5)
    assert alpha[beside & truth].mean() > 0.7
    assert alpha[beside & ~truth].mean() < 0.1


def test_a_mask_that_jitters_gives_a_steady_matte():
    depth = disc((480, 400), 80)
    picture = composed(ndimage.gaussian_filter(1.0 * (depth > 0), 2))[0]
    change = np.abs(alpha_of(picture, depth > 0.7) - alpha_of(picture, depth > -0.7)).sum()
    assert change < 0.4 * (np.abs(depth) < 0.7).sum()


@pytest.mark.parametrize("size", [(480, 400), (1081, 1203)])
def test_thin_parts_stay_solid_and_narrow_gaps_clear(size):
    mask = disc(size, 60) > 0
    row = size[0] // 2
    mask[row : row + 3] = True
    mask[row - 30 : row - 27] = False
    alpha = alpha_of(composed(1.0 * mask)[0], mask)
    assert np.quantile(alpha[row + 1], 0.05) > 0.99 and alpha[row + 1].min() > 0.75
    assert alpha[row - 29].max() < 0.25


@pytest.mark.parametrize("size", [(1, 1), (2, 7), (30, 20), (1001, 1003)])
@pytest.mark.parametrize("part", [np.s_[:0], np.s_[:], np.s_[:1, :1], np.s_[:, -1:], np.s_[1:]], ids=str)
def test_where_the_picture_shows_nothing_the_matte_is_the_mask(size, part):
    mask = torch.zeros(size, dtype=torch.bool)
    mask[part] = True
    matte = pull_matte(torch.full((3, *size), 90, dtype=torch.uint8), mask)
    assert torch.equal(matte.alpha > 0.5, mask)
    assert matte.foreground().mul(255).sub(90).abs().max() < 0.5


def test_the_laplacian_is_pymattings(monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")  # On its first import, pymatting would compile for a minute.
    pymatting = pytest.importorskip("pymatting.laplacian.cf_laplacian")
    random = np.random.default_rng(0)
    picture = random.random((17, 22, 3)) * random.random((17, 22, 1)) ** 4
    alpha = random.random(17 * 22)
    band = find_band(disc((17, 22), 7) > 0, 4, torch.device("cpu"))
    colours = torch.tensor(picture.reshape(-1, 3)[band.pixels].T, dtype=torch.float32)
    found = Laplacian(band, colours).times(torch.tensor(alpha[band.pixels], dtype=torch.float32))
    expected = pymatting.cf_laplacian(picture, epsilon=1e-5) @ alpha
    assert np.allclose(found, expected[band.pixels[: band.open_count]], atol=1e-3)


@pytest.mark.parametrize("pixels", [1, 2, 7, -1, -4])
def test_growing_takes_the_extreme_within_a_disc(pixels):
    alpha = np.random.default_rng(0).random((19, 26), np.float32)
    radius = abs(pixels)
    offsets = np.arange(-radius, radius + 1)
    footprint = offsets[:, None] ** 2 + offsets**2 <= radius**2 + radius // 2
    extreme = ndimage.maximum_filter if pixels > 0 else ndimage.minimum_filter
    expected = extreme(alpha, footprint=footprint, mode="constant", cval=pixels < 0)
    assert np.allclose(grown(torch.from_numpy(alpha), pixels), expected, atol=1e-6)


@pytest.mark.parametrize("grow", [-3, -0.5, 0, 2.25, 30])
@pytest.mark.parametrize("feather", [0, 1.5, 12])
def test_grow_moves_the_edge_and_feather_only_softens_it(grow, feather):
    mask = np.broadcast_to(np.arange(120) < 50, (40, 120)).copy()
    row = alpha_of(composed(1.0 * mask)[0], mask, grow=grow, feather=feather)[0]
    assert row.sum() == pytest.approx(50 + grow, abs=0.05)
    assert ((row > 0.002) & (row < 0.998)).sum() == pytest.approx(2 * feather, abs=2)


def test_a_feathered_edge_has_the_objects_colour_and_a_grown_one_the_pictures():
    depth = disc((120, 160), 30)
    picture = composed(1.0 * (depth > 0))[0]
    mask = torch.from_numpy(depth > 0)
    beside = torch.from_numpy((depth < -1) & (depth > -3))
    colours = pull_matte(picture, mask, feather=5).foreground()
    assert (255 * colours[:, beside].mean(1)).tolist() == pytest.approx(RED, abs=8)
    assert torch.equal(pull_matte(picture, mask, grow=5).foreground()[:, beside], picture[:, beside] / 255)


def test_an_object_that_fills_the_frame_stays_solid():
    assert feathered(grown(torch.ones(5, 8), -3), 20).min() > 0.999


@pytest.mark.parametrize("options", [{"feather": -1}, {"grow": float("nan")}, {"grow": "2"}, {"grow": 1e6}])
def test_bad_sizes_are_refused(options):
    with pytest.raises(stv.InputError, match=f"{next(iter(options))} must be a number of pixels"):
        pull_matte(torch.zeros(3, 4, 5, dtype=torch.uint8), torch.ones(4, 5, dtype=torch.bool), **options)


@pytest.mark.parametrize("kind", ["cuda", "mps"])
@pytest.mark.parametrize("size", [(60, 80), (1000, 1010)])
def test_other_devices(kind, size):
    mask = torch.from_numpy(disc(size, 20) > 0)
    picture = composed(ndimage.gaussian_filter(1.0 * mask.numpy(), 1))[0]
    expected = pull_matte(picture, mask, grow=1, feather=1)
    with PretendedDevice(kind):
        matte = pull_matte(picture.to(kind), mask.to(kind), grow=1, feather=1)
        assert matte.alpha.device.type == kind
        alpha, colours = matte.alpha.cpu(), matte.foreground().cpu()
    assert torch.allclose(alpha, expected.alpha, atol=1e-4)
    assert torch.allclose(colours, expected.foreground(), atol=1e-3)


class TensorCores(torch.overrides.TorchFunctionMode):
    """Rounds the float32 factors of matrix products and convolutions to ten bits, as TF32 does."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        if any(word in getattr(function, "__name__", "") for word in ("matmul", "mm", "einsum", "conv")):
            arguments = [
                (value.contiguous().view(torch.int32) & -(2**13)).view(torch.float32)
                if getattr(value, "dtype", None) == torch.float32
                else value
                for value in arguments
            ]
        return function(*arguments, **(options or {}))


def test_a_caller_who_allows_tf32_gets_the_same_matte():
    mask = disc((120, 160), 30) > 0
    picture = composed(ndimage.gaussian_filter(1.0 * mask, 1.5))[0]
    with TensorCores():
        alpha = alpha_of(picture, mask, feather=1.5)
    assert np.array_equal(alpha, alpha_of(picture, mask, feather=1.5))
