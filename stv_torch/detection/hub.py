"""An object detector of `transformers`, from the hub or from a folder."""

import contextlib
import difflib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from stv_torch.core.devices import own_modes
from stv_torch.errors import InputError, first_line
from stv_torch.models.importing import import_transformers, keeping_warning_filters

DEFAULT_DETECTOR = "facebook/detr-resnet-50"
_LEAST_SCORE = 0.5  # A false detection becomes an object for the whole clip, but a miss is soon made good.


class HubDetector:
    """A detector that finds the chosen classes on a frame, and returns them in torchvision's form."""

    def __init__(self, name: str, processor: Any, model: Any, wanted: list[int]) -> None:
        self.classes: dict[int, str] = dict(model.config.id2label)  # all that the model knows
        self.record = {"name": name, "classes": [self.classes[number] for number in wanted]}
        self._processor = processor
        self._model = model
        self._wanted = wanted

    def __call__(self, frame: np.ndarray) -> dict[str, Any]:
        device = self._model.device
        with own_modes(device):
            inputs = self._processor(images=frame, input_data_format="channels_last", return_tensors="pt")
            outputs = self._model(**inputs.to(device))
            found = self._processor.post_process_object_detection(
                outputs, threshold=_LEAST_SCORE, target_sizes=[frame.shape[:2]]
            )[0]
        is_wanted = np.isin(found["labels"].cpu().numpy(), self._wanted)
        chosen = {key: found[key].cpu().numpy()[is_wanted] for key in ("boxes", "scores", "labels")}
        return {**chosen, "names": [self.classes[int(number)] for number in chosen["labels"]]}


def load_detector(classes: str, name: str | None, device: torch.device) -> HubDetector:
    """Load the detector `name` for `classes`, such as "person,car". The classes are checked first."""
    name = name or DEFAULT_DETECTOR
    folder = Path(name).expanduser()
    source = str(folder) if folder.is_dir() else name
    with _loading(name) as library:
        config = library.AutoConfig.from_pretrained(source, trust_remote_code=False)
        if type(config) not in library.MODEL_FOR_OBJECT_DETECTION_MAPPING:
            raise ValueError(f"it is a {config.model_type} model")
    wanted = _class_numbers(classes, config.id2label, name)
    with _loading(name) as library, own_modes(device), torch.random.fork_rng(devices=[]):
        processor = library.AutoImageProcessor.from_pretrained(source, trust_remote_code=False)
        model = library.AutoModelForObjectDetection.from_pretrained(source, trust_remote_code=False)
    return HubDetector(name, processor, model.float().to(device).eval(), wanted)


def _class_numbers(classes: str, known: Mapping[int, str], detector: str) -> list[int]:
    names = {name.casefold() for name in known.values()} - {"n/a"}
    wanted = [name.strip().casefold() for name in classes.split(",")]
    for name in wanted:
        if name not in names:
            near = "".join(f"did you mean {near!r}? " for near in difflib.get_close_matches(name, names, 1))
            raise InputError(f"{detector} has no class {name!r}; {near}it has {', '.join(sorted(names))}")
    return sorted(number for number, name in known.items() if name.casefold() in wanted)


@contextlib.contextmanager
def _loading(name: str) -> Iterator[Any]:
    """Yield `transformers` without its reports and bars, and turn its errors into one line."""
    with keeping_warning_filters():  # Loading a model imports more modules, which add warning filters.
        transformers = import_transformers()
        from transformers.utils import logging

        verbosity = logging.get_verbosity()
        had_bars = logging.is_progress_bar_enabled()
        logging.set_verbosity_error()
        logging.disable_progress_bar()
        try:
            yield transformers
        except Exception as error:
            raise InputError(
                f"{name}: cannot be loaded as an object detector ({first_line(error)}); "
                "give the hub name or the folder of a detector for transformers"
            ) from error
        finally:
            logging.set_verbosity(verbosity)
            if had_bars:
                logging.enable_progress_bar()
