import contextlib
import json
import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import stv_torch as stv
from stv_torch.evaluation.datasets import find_clips
from stv_torch.io.exports.formats import Export, FrameData
from stv_torch.io.masks.reader import MaskReader
from stv_torch.io.palette import davis_palette
from stv_torch.io.video.sources import open_video
from tests.io.masks.test_masks import FILES, write
from tests.io.video.test_frames import pixels
from tests.run.test_saved_analyses import FIXTURE
from tests.scenes import scene, write_video

pytestmark = pytest.mark.filterwarnings("ignore::stv_torch.InputWarning")


@st.composite
def masks(draw, most_side=40):
    """Overlapping rectangles with any ids."""
    height, width = draw(st.integers(1, most_side)), draw(st.integers(1, most_side))
    ids = np.zeros((height, width), np.uint8)
    for name in draw(st.lists(st.integers(1, 254), min_size=1, max_size=4)):
        y, x = draw(st.integers(0, height - 1)), draw(st.integers(0, width - 1))
        ids[y : y + draw(st.integers(1, height)), x : x + draw(st.integers(1, width))] = name
    return ids


@contextlib.contextmanager
def scratch():
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder)


@settings(max_examples=150)
@given(masks())
def test_masks_survive_every_format(ids):
    names, video = (
        sorted(set(ids.flatten().tolist()) - {0}),
        open_video(np.zeros((1, *ids.shape, 3), np.uint8)),
    )
    alphas = np.stack([ids == name for name in names]) * np.uint8(255)
    with scratch() as folder:
        with Export(
            folder, ["indexed", "binary", "alpha", "cutout", "coco"], video, names, davis_palette(), []
        ) as export:
            export.add(FrameData(0, ids, [1.0] * len(names), lambda: alphas))
        np.save(folder / "ids.npy", ids)
        Image.fromarray(ids).save(folder / "grey.png")
        for source in (ids, *(folder / name for name in ("00000.png", "masks.json", "ids.npy", "grey.png"))):
            assert np.array_equal(MaskReader().read(source).ids, ids), source
        for kind in ("binary", "alpha", "cutout"):
            if kind != "cutout" or len(np.unique(ids)) > 1:  # An opaque cut-out is only a picture.
                assert np.array_equal(
                    MaskReader().read(folder / f"{kind}/{names[0]}/00000.png").ids, ids == names[0]
                )


@settings(max_examples=16)
@given(
    masks(70),
    st.integers(1, 5),
    st.integers(0, 4),
    st.sampled_from(["fast", "paper"]),
    st.sampled_from([1, 256]),
)
def test_any_size_and_length_gives_the_inputs_ids_and_true_probabilities(ids, frames, frame, preset, levels):
    video = np.random.default_rng(0).integers(0, levels, (frames, *ids.shape, 3), np.uint8)
    result = stv.segment(
        list(map(Image.fromarray, video)), {frame % frames: ids}, preset=preset, device="cpu"
    )
    assert result.masks.shape == (frames, *ids.shape)
    assert np.array_equal(result.masks[frame % frames], ids)
    assert set(result.masks.unique().tolist()) <= {0, *ids.flatten().tolist()}
    probabilities = result.probabilities()
    assert (probabilities >= 0).all() and (result.confidence >= 0).all() and (result.confidence <= 1).all()
    torch.testing.assert_close(probabilities.sum(1), torch.ones(result.masks.shape))


def read_mask(path):
    assert MaskReader((64, 96)).read(path).ids.shape == (64, 96)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    names = [
        "ones.png",
        "lossy.jpg",
        "one-bit.tif",
        "bool.npy",
        "polygon.json",
        "bitmap.json",
        "coco-runs.json",
        "coco-polygon.json",
    ]
    (folder / "split.txt").write_text("/JPEGImages/480p/a/0.jpg /Annotations/480p/a/0.png\n*b\n")
    return [
        *((write(folder / name, FILES[name]), read_mask) for name in names),
        *((write_video(folder / name, scene(3)[0]), pixels) for name in ("a.mp4", "a.mkv")),
        (FIXTURE, stv.load),
        (folder / "split.txt", lambda path: find_clips(path.parent, str(path))),
    ]


@settings(max_examples=400)
@given(
    which=st.integers(0, 11),
    damage=st.lists(st.tuples(st.floats(0, 1), st.binary(min_size=1, max_size=4)), max_size=3),
    kept=st.one_of(st.just(1.0), st.floats(0, 1)),
)
def test_damaged_bytes_get_our_own_error(samples, which, damage, kept):
    original, read = samples[which]
    content = bytearray(original.read_bytes())
    for place, junk in damage:
        start = int(place**2 * len(content))
        content[start : start + len(junk)] = junk
    with scratch() as folder, contextlib.suppress(stv.InputError):
        (folder / original.name).write_bytes(content[: int(kept * len(content))])
        read(folder / original.name)


KEYS = "shapes points label shape_type imageHeight annotations images segmentation counts size id image_id"
JSON = st.recursive(
    st.none() | st.integers(-5, 100) | st.floats() | st.sampled_from(["", "circle", "mask", "0a1"]),
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(KEYS.split()), inner, max_size=4)
    ),
)


@settings(max_examples=200)
@given(JSON)
def test_any_json_gets_a_mask_or_our_own_error(document):
    with scratch() as folder, contextlib.suppress(stv.InputError):
        (folder / "a.json").write_text(json.dumps(document))
        read_mask(folder / "a.json")
