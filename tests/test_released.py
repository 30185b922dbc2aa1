import json
from pathlib import Path

import pytest

from tests.surface import surface

# These took any arguments, and raised an error for all of them.
ALWAYS_RAISED = {f"stv_torch.VideoPredictor.{name}" for name in ("add_new_points", "add_new_points_or_box")}


@pytest.mark.parametrize(
    "file", sorted(Path(__file__).parent.glob("fixtures/surface-*.json")), ids=lambda f: f.stem
)
def test_every_released_name_signature_and_flag_still_works(file):
    today = surface()
    for name, released in json.loads(file.read_text()).items():
        assert name in today
        now = {parameter: (kind, default) for parameter, kind, default in today[name]}
        in_order = [parameter for parameter, kind, _ in released if kind != "KEYWORD_ONLY"]
        assert [p for p in now if now[p][0] != "KEYWORD_ONLY"][: len(in_order)] == in_order, name
        for parameter, _, default in released:
            assert parameter in now and (default is None or default == now.pop(parameter)[1]), (
                name,
                parameter,
            )
        required = {parameter for parameter, (_, default) in now.items() if default is None}
        assert (
            not released or name in ALWAYS_RAISED or required <= {parameter for parameter, *_ in released}
        ), name
