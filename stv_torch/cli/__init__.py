"""The `stv` program. Each command imports what it needs, so that `--help` does not wait for torch."""

import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import typer

from stv_torch.cli import annotate, batch, clips, datasets, models, reopening
from stv_torch.cli.failures import memory_advice
from stv_torch.cli.output import note
from stv_torch.errors import InputError, InputWarning
from stv_torch.io.exports.replacing import ReplaceError

_COLLECTIONS_BEFORE_A_FULL_ONE = 1000  # Python's own number is 10.

app = typer.Typer(
    help="Given a video and a mask of its objects on one frame, get their masks on every frame.",
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
for command in (
    clips.segment,
    reopening.fix,
    reopening.export,
    annotate.annotate,
    batch.batch,
    clips.demo,
    clips.analyze,
    clips.refine,
    clips.inspect,
    datasets.benchmark,
    datasets.evaluate,
    models.models,
):
    app.command()(command)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Exit with 0, 2 for a user's mistake, 1 if the machine or a sequence failed, or 130 on Ctrl-C."""
    if arguments is None:
        _spare_garbage_collections()
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = _show_warning
        try:
            sys.exit(app(arguments or ["--help"], prog_name="stv", standalone_mode=False) or 0)
        except InputError as error:
            _fail(error, 2)
        except ReplaceError as error:
            _fail(f"{error.filename}: {error.strerror}", 1)
        except (PermissionError, NotADirectoryError, FileExistsError, IsADirectoryError) as error:
            _fail(f"{error.filename}: {error.strerror}; choose another path", 2)
        except OSError as error:
            fault = f"{error.filename or 'the output'}: {error.strerror or error}; earlier results are intact"
            _fail(memory_advice(error) or fault, 1)
        except ImportError as error:
            if error.name not in ("cv2", "transformers"):
                raise
            _fail(error, 1)
        except (KeyboardInterrupt, typer.Abort):
            _fail("interrupted", 130)
        except Exception as error:
            if advice := memory_advice(error):
                _fail(advice, 1)
            if not hasattr(error, "format_message"):  # Typer does not export the class of its usage errors.
                raise
            _fail(f"{error.format_message()} See stv --help.", 2)


def _spare_garbage_collections() -> None:
    """Make full collections rare, and leave out those at exit. Only a process of our own may do this.

    Importing torch and transformers makes a great many objects that never become garbage. Searching them
    again and again takes a quarter of a short run's time.
    """
    young, middle, _ = gc.get_threshold()
    gc.set_threshold(young, middle, _COLLECTIONS_BEFORE_A_FULL_ONE)
    atexit.register(gc.freeze)


def _show_warning(message: object, *_: Any, **__: Any) -> None:
    note(f"warning: {message}")


def _fail(message: object, status: int) -> NoReturn:
    note(f"error: {message}")
    sys.exit(status)
