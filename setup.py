"""Fits the requirements in pyproject.toml to the environment that pip is installing into.

Four packages and conda install the same `cv2` over one another, and pip upgrades NumPy, torch or PyAV
to suit the newest release of anything else. No fixed list can prevent either. See docs/install.md.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

Installed = dict[str, tuple[int, ...]]

# Imports nothing that it looks for. A `cv2` without an origin is an empty folder.
_PROBE = """
import json
from importlib import metadata, util

found = {str(each.metadata.get("Name")).lower(): str(each.version) for each in metadata.distributions()}
if getattr(util.find_spec("cv2"), "origin", None):
    found["cv2"] = ""
print(json.dumps(found))
"""


def installed() -> Installed | None:
    """Major and minor versions in pip's target. None if another tool is building, for a target unknown."""
    if not {"PIP_BUILD_TRACKER", "PIP_REQ_TRACKER"} & set(os.environ) or "pip-build-env" in sys.prefix:
        return None
    # pip builds with the target's interpreter, and hides the target's packages through these two.
    environment = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "PYTHONNOUSERSITE")}
    probe = subprocess.run([sys.executable, "-c", _PROBE], env=environment, capture_output=True, text=True)
    if probe.returncode:
        return None
    versions = json.loads(probe.stdout.splitlines()[-1])
    return {name: tuple(map(int, re.findall(r"\d+", version)[:2])) for name, version in versions.items()}


def fitted(found: Installed | None, opencv: list[str]) -> list[str]:
    """What to require beyond the lower bounds. `opencv` is for an environment that has none."""
    if found is None:
        return []
    extra = [] if "cv2" in found else [*opencv]
    if found.get("numpy", (2,)) < (2,):  # What was compiled against NumPy 1 does not load beside NumPy 2.
        extra.append("numpy<2")
    torch = found.get("torch", ())
    if torch >= (2, 5) and "torchvision" not in found:  # Each torchvision asks for its own torch.
        extra.append(f"torch=={torch[0]}.{torch[1]}.*")
    if torch == (2, 5) and found.get("av", ()) < (14,):  # Its torchvision writes no video with a later one.
        extra.append("av<14")
    if torch == (2, 5):  # A later transformers installs beside it, and then fails.
        extra.append("transformers<5.19")
    return extra


if __name__ == "__main__":
    from setuptools import setup

    if sys.version_info >= (3, 11):
        import tomllib
    else:
        import tomli as tomllib

    settings = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))
    extra = fitted(installed(), settings["project"]["optional-dependencies"]["opencv"])
    setup(install_requires=[*settings["tool"]["stv_torch"]["dependencies"], *extra])
