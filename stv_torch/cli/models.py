"""The command that fetches the pretrained models."""

from pathlib import Path
from typing import Annotated

from typer import Option

from stv_torch.cli.output import say, table
from stv_torch.errors import InputError


def models(
    to: Annotated[
        Path | None,
        Option(metavar="FOLDER", help="Put them here, for a machine with no network and STV_MODELS=FOLDER."),
    ] = None,
) -> None:
    """Download and check the models that the presets need, and list their sizes and licences."""
    from stv_torch.models.catalogue import MODELS
    from stv_torch.models.store import FOLDER_VARIABLE, chosen_folder, copy_to_folder, read_weights

    if to is not None and to.exists() and not to.is_dir():
        raise InputError(f"{to}: is a file; give a folder for the models")
    for model in MODELS:
        if to is None:
            read_weights(model)
        else:
            copy_to_folder(model, to)
    rows = [(model.repository, f"{model.size / 1e6:.0f}", model.licence, model.purpose) for model in MODELS]
    table(("model", "MB", "licence", "for"), rows)
    if to is None:
        say(f"they are ready in {chosen_folder() or 'the Hugging Face cache'}")
    else:
        say(f"to use them, set {FOLDER_VARIABLE}={to.resolve()}")
