from pathlib import Path

import pytest
import torch
import yaml

import stv_torch as stv
from stv_torch.detection.hub import load_detector
from tests.scenes import iou, scene, write_frames

VIDEO, TRUTH = scene(3)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """The folder of a tiny detector, which sees a "toy" in the first frame's square on any picture."""
    from transformers import YolosConfig, YolosForObjectDetection, YolosImageProcessor

    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    names = {0: "N/A", 1: "person", 2: "toy"}
    network = YolosForObjectDetection(
        YolosConfig(**sizes, image_size=[32, 32], num_detection_tokens=2, id2label=names)
    )
    answers = torch.tensor([0.0, 0, 9, 0]), torch.tensor([22 / 96, 30 / 64, 20 / 96, 20 / 64]).logit()
    for head, answer in zip((network.class_labels_classifier, network.bbox_predictor), answers, strict=True):
        head.layers[-1].weight.data.zero_()
        head.layers[-1].bias.data = answer
    folder = tmp_path_factory.mktemp("detector")
    network.save_pretrained(folder)
    YolosImageProcessor(size={"shortest_edge": 32, "longest_edge": 64}).save_pretrained(folder)
    return str(folder)


def test_a_batch_needs_no_labels_with_a_detector(model, stv_cli, tmp_path):
    write_frames(tmp_path / "clips/a", VIDEO)
    detect = "--detect", "Toy, person", "--detector", model
    status, _, err = stv_cli(
        "batch", tmp_path / "clips", "-o", tmp_path / "out", *detect, "--preset", "paper"
    )
    assert status == 0, err
    result = stv.open_result(tmp_path / "out/clips/a")
    assert (result.object_names, iou(result.masks > 0, TRUTH > 0) > 0.7) == (["toy"], True)
    assert yaml.safe_load(Path(tmp_path, "out/yolo/data.yaml").read_text())["names"][2] == "toy"
    assert Path(tmp_path, "out/yolo/labels/train/a_00002.txt").read_text().startswith("2 ")


def test_other_classes_are_left_out(model):
    assert load_detector("person", model, torch.device("cpu"))(VIDEO[0])["names"] == []


def test_an_unknown_class_or_model_is_explained(model, tmp_path):
    with pytest.raises(
        stv.InputError, match=r"no class 'persons'; did you mean 'person'\? it has person, toy$"
    ):
        load_detector("toy,persons", model, torch.device("cpu"))
    with pytest.raises(stv.InputError, match="cannot be loaded as an object detector"):
        load_detector("toy", str(tmp_path), torch.device("cpu"))
