import os
import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
OPENCV = ["opencv-python-headless"]
CUTIE = {"torch": "2.5.1+cu124", "torchvision": "0.20.1", "numpy": "1.26.4", "cv2": ""}


def required(folder, packages, **variables):
    """What setup.py adds in an environment with these packages, hidden from it as pip hides them."""
    venv.create(folder / "target", symlinks=os.name != "nt")
    site = next((folder / "target").rglob("site-packages"))
    for name, version in packages.items():
        (site / f"{name}.py").write_text("raise ImportError")
        if version:
            (info := site / f"{name}-{version}.dist-info").mkdir()
            (info / "METADATA").write_text(f"Name: {name}\nVersion: {version}\n")
    (folder / "sitecustomize.py").write_text(
        "import sys; sys.path = [path for path in sys.path if 'site-packages' not in path]"
    )
    python = next((folder / "target").glob("*/python" + Path(sys.executable).suffix * (os.name == "nt")))
    code = f"import setup; print(*setup.fitted(setup.installed(), {OPENCV}))"
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PIP_")}
    environment.update(PYTHONPATH=str(folder), **variables)
    return subprocess.check_output([python, "-Bc", code], cwd=ROOT, env=environment, text=True).split()


def stv_with_modules_from(folder, *arguments):
    """Run the program in a new process, in which the modules in `folder` hide the installed ones."""
    return subprocess.run(
        [sys.executable, "-m", "stv_torch", *arguments],
        env={**os.environ, "PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])},
        capture_output=True,
        text=True,
    )


@pytest.mark.parametrize(
    ("packages", "expected"),
    [
        ({}, OPENCV),
        ({"cv2": ""}, []),
        ({"numpy": "2.1.0"}, OPENCV),
        ({"numpy": "1.26.4"}, [*OPENCV, "numpy<2"]),
        (CUTIE, ["numpy<2", "av<14", "transformers<5.19"]),
        ({**CUTIE, "av": "15.0.0"}, ["numpy<2", "transformers<5.19"]),
        ({"torch": "2.10.0", "cv2": ""}, ["torch==2.10.*"]),
        ({"torch": "2.1.0", "cv2": ""}, []),
    ],
)
def test_requirements_fit_the_environment(tmp_path, packages, expected):
    assert required(tmp_path, packages, PIP_BUILD_TRACKER="set") == expected


def test_a_wheel_for_an_unknown_environment_brings_no_opencv(tmp_path):
    assert required(tmp_path, {}) == []


@pytest.mark.parametrize(
    ("module", "words"),
    [
        ("raise ModuleNotFoundError(name='cv2')", "not installed; run pip install opencv-python-headless"),
        ("raise ImportError('libGL.so.1: cannot open shared object file')", "install libgl1"),
        ("raise ImportError('numpy.core.multiarray\\nfailed to import')", 'pip install "numpy<2"'),
        ("", "is incomplete"),
    ],
)
def test_an_opencv_that_does_not_load_is_one_line_with_the_fix(tmp_path, module, words):
    (tmp_path / "cv2.py").write_text(module)
    run = stv_with_modules_from(tmp_path, "demo", "-o", tmp_path / "out")
    assert (run.returncode, run.stderr.count("\n")) == (1, 1), run.stderr
    assert words in run.stderr


@pytest.mark.parametrize("option", [[], ["--detect", "person"]])
def test_a_transformers_that_refuses_this_torch_is_one_line_with_the_fix(tmp_path, clip, option):
    (tmp_path / "transformers.py").write_text("__version__ = '99.0'; is_torch_available = lambda: False")
    run = stv_with_modules_from(tmp_path, "segment", clip.folder, clip.mask, "-o", tmp_path / "out", *option)
    assert (run.returncode, "Traceback" in run.stderr) == (1, False), run.stderr
    assert run.stderr.splitlines()[-1].startswith("error: transformers 99.0 needs a newer torch")


def test_opencv_is_imported_in_one_place():
    files = [path.name for path in ROOT.glob("stv_torch/**/*.py") if "import cv2" in statements(path)]
    assert files == ["opencv.py"]


def statements(path):
    return map(str.strip, path.read_text("utf-8").splitlines())
