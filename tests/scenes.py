"""Small clips with known answers, and ways to write them to files."""

from fractions import Fraction

import av
import cv2
import numpy as np
from PIL import Image


def texture(height, width, colour, seed):
    noise = np.random.default_rng(seed).normal(size=(height, width, 3)).astype(np.float32)
    return (cv2.GaussianBlur(noise, (0, 0), 1.5) * 70 + colour).clip(0, 255).astype(np.uint8)


def scene(frames=6, size=(64, 96), movers=((1, (210, 60, 50), (12, 20), (2, 0)),), side=20, wall=None):
    """Squares (id, colour, (x, y), (dx, dy)) on a still background, behind the columns `wall`."""
    video = np.stack([texture(*size, (70, 110, 90), 0)] * frames)
    masks = np.zeros((frames, *size), np.uint8)
    for name, colour, (x, y), (dx, dy) in movers:
        square = np.dstack([texture(side, side, colour, sum(colour)), np.ones((side, side), np.uint8)])
        for t in range(frames):
            shift = np.array([[1, 0, x + dx * t], [0, 1, y + dy * t]], float)
            placed = cv2.warpAffine(square, shift, size[::-1], flags=cv2.INTER_NEAREST)
            inside = placed[..., 3] > 0
            video[t][inside], masks[t][inside] = placed[..., :3][inside], name
    if wall is not None:
        video[:, :, wall], masks[:, :, wall] = texture(*size, (150, 150, 160), 1)[:, wall], 0
    return video, masks


TWO = ((3, (210, 60, 50), (8, 6), (2, 0)), (200, (40, 70, 220), (66, 38), (-2, 0)))


def iou(first, second):
    first, second = np.asarray(first), np.asarray(second)
    return (first & second).sum() / max(1, (first | second).sum())


def write_frames(folder, video, name="{:05d}.png", **options):
    folder.mkdir(parents=True, exist_ok=True)
    for index, frame in enumerate(video):
        Image.fromarray(frame).save(folder / name.format(index), **options)
    return folder


def write_indexed(path, ids, palette=None):
    image = Image.fromarray(ids)
    image.putpalette(palette or [(37 * index) % 256 * (index > 2) for index in range(768)])
    path.parent.mkdir(parents=True, exist_ok=True)
    image.save(path)
    return path


def read_masks(folder):
    return np.stack([np.asarray(Image.open(path)) for path in sorted(folder.glob("*.png"))])


def write_video(
    path,
    video,
    codec="libx264",
    pixels="yuv420p",
    *,
    stamps=None,
    options=None,
    muxer=None,
    prepare=None,
    before=None,
    **reformat,
):
    """`stamps` are in milliseconds. `prepare(stream)` and `before(container)` set up the unusual."""
    with av.open(str(path), "w", options=muxer or {}) as container:
        finish = before(container) if before else None
        stream = container.add_stream(codec, 25, options=options or {})
        stream.height, stream.width, stream.pix_fmt = *video.shape[1:3], pixels
        if stamps:
            stream.codec_context.time_base = Fraction(1, 1000)
        if prepare:
            prepare(stream)
        for index, picture in enumerate(video):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(picture), format="rgb24")
            frame = frame.reformat(format=pixels, **reformat)
            frame.pts, frame.time_base = (
                (stamps[index], Fraction(1, 1000)) if stamps else (index, Fraction(1, 25))
            )
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
        if finish:
            finish()
    return path


def colour_network():
    """A stand-in anchor model for these scenes: an object is all that has about its given colour."""
    colours = {}

    def step(frame, given):
        colours.update({name: frame[mask].mean(0) for name, mask in given.items()})
        return {name: np.linalg.norm(frame - colour, axis=2) < 65 for name, colour in colours.items()}

    return step


class Watched:
    """`colour_network`, which notes the frames of a video that it is run on without a given mask."""

    def __init__(self, video):
        self.video, self.frames = video, []

    def __call__(self):
        network = colour_network()

        def step(frame, given):
            if not given:
                self.frames.append(next(t for t, own in enumerate(self.video) if np.array_equal(own, frame)))
            return network(frame, given)

        return step
