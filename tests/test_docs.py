import re
import shlex
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

from stv_torch.demo import demo_clip, write_clip
from stv_torch.io.video.sources import open_video
from tests.scenes import TWO, scene, write_indexed, write_video

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", ["README.md", "docs/usage.md"])
@pytest.mark.usefixtures("light_presets")
def test_examples_run(page, tmp_path, monkeypatch, stv_cli):
    video, truth = scene(12, movers=[(1, *TWO[0][1:]), TWO[1]])
    write_video(tmp_path / "clip.mp4", video)
    write_indexed(tmp_path / "mask.png", truth[0])
    write_indexed(tmp_path / "fix.png", truth[9])
    if page == "README.md":
        video, truth = (part[:4] for part in demo_clip())
        write_clip(tmp_path / "demo/clip.mp4", video)
    monkeypatch.chdir(tmp_path)
    text, names = (ROOT / page).read_text(), {}
    for command in re.findall(r"^stv (?!annotate)(.*clip\..*)$", text, re.MULTILINE):
        assert stv_cli(*shlex.split(command))[0] == 0, command
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    assert names["result"].masks.shape == truth.shape


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / path).exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / path).read_text(), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("name", ["quick_start", "stages", "deep_model"])
def test_notebooks_run_and_draw(name):
    notebook = NotebookClient(nbformat.read(ROOT / f"notebooks/{name}.ipynb", 4), timeout=900).execute()
    assert any(
        "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
    )


def test_the_demo(tmp_path, stv_cli):
    status, out, _ = stv_cli("demo", "-o", tmp_path)
    assert (status, (tmp_path / "overlay.mp4").exists(), len(list(tmp_path.glob("*.png")))) == (0, True, 48)
    assert float(out.split()[1]) > 0.85
    write_clip(tmp_path / "clip.mp4", np.zeros((2, 16, 16, 3), np.uint8))  # It must not replace the first.
    assert len(open_video(tmp_path / "clip.mp4")) == 48
