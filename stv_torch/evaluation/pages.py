"""The parts of a self-contained HTML report."""

import base64
import io
from html import escape

import numpy as np
from PIL import Image

_PICTURE_SIDE = 480
_STYLE = """
body { font: 15px system-ui, sans-serif; margin: 2em auto; max-width: 72em; padding: 0 1em; color: #222 }
table { border-collapse: collapse } td, th { padding: .2em .8em; text-align: right }
td:first-child, th:first-child { text-align: left } tr:nth-child(even) { background: #f3f4f6 }
.totalled tbody tr:last-child { font-weight: bold; border-top: 1px solid } .failed { color: #b00 }
section div { display: flex; flex-wrap: wrap; gap: 1em } figure { margin: 0 } figcaption { color: #555 }
img, svg, figcaption { width: 22em; display: block } svg text { font-size: 11px; fill: #555 }
"""


def page(title: str, content: str) -> str:
    """Return a whole page. `title` is text, and `content` is HTML."""
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>'
        f"<style>{_STYLE}</style><h1>{escape(title)}</h1>{content}</html>"
    )


def figure(pixels: np.ndarray, caption: str) -> str:
    """Return a small embedded copy of an (H, W, 3) picture. `caption` is text."""
    picture = Image.fromarray(pixels)
    picture.thumbnail((_PICTURE_SIDE, _PICTURE_SIDE))
    picture.save(content := io.BytesIO(), "JPEG", quality=80)
    source = f"data:image/jpeg;base64,{base64.b64encode(content.getvalue()).decode()}"
    caption = escape(caption)
    return f'<figure><img src="{source}" alt="{caption}"><figcaption>{caption}</figcaption></figure>'
