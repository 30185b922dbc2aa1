"""The public surface as data. `python -m tests.surface` prints that of the package that it imports."""

import importlib
import inspect
import json

import typer.main

import stv_torch as stv
from stv_torch.cli import app

NAMED_IN_DOCS = {
    "demo": ["demo_clip"],
    "presets": ["PRESETS", "Preset"],
    "motion.tracking": ["transition_probability"],
    "motion.super_trajectories": ["trajectory_distances"],
}
MADE_BY_US = {"Analysis", "FrameResult", "Result", "Stream"}


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    plain = str | int | float | tuple | None
    return [
        [
            p.name,
            p.kind.name,
            None if p.default is p.empty else repr(p.default) * isinstance(p.default, plain),
        ]
        for p in found
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]


def surface():
    """{name: [[parameter, kind, default or None], ...]} of every function, class, member and command."""
    homes = {"": stv.__all__, **{name: getattr(stv, name).__all__ for name in ("nn", "stages", "viz")}}
    found = {}
    for home, names in (homes | NAMED_IN_DOCS).items():
        module = importlib.import_module(f"stv_torch.{home}".rstrip("."))
        for name in names:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = [] if name in MADE_BY_US else parameters(value)
            if inspect.isclass(value) and not issubclass(value, Exception):
                for member in {*dir(value), *value.__annotations__} - set(dir(tuple)):
                    if not member.startswith("_"):
                        found[f"{path}.{member}"] = parameters(getattr(value, member, None))
    for name, command in typer.main.get_command(app).commands.items():
        found[f"stv {name}"] = [
            [flag, "KEYWORD_ONLY" if flag[0] == "-" else "POSITIONAL_ONLY", None if option.required else ""]
            for option in command.params
            for flag in option.opts
        ]
    return found


if __name__ == "__main__":
    print("{" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(surface().items())) + "}")
