"""Saving a stream's model as it goes, through a file that is refused now and then."""

import time
from pathlib import Path

from jorsl.cli.output import say
from jorsl.files.atomic import check_writable
from jorsl.files.models import checkpoint
from jorsl.model.model import Model

LAST_TRIES = 10
"""The last save is tried this often, which takes about five seconds, since nothing would make up for it."""


class Checkpoints:
    """Writes to one path, at most once in so many `seconds`.

    Args:
        path: The model's file.
        seconds: The least time between checkpoints.
        saved: The model that the file holds already, if any.
        is_new: Whether the first checkpoint must replace no file.
    """

    def __init__(self, path: Path, seconds: float, saved: Model | None, is_new: bool) -> None:
        check_writable(path)
        self._path = path
        self._seconds = seconds
        self._saved = saved
        self._is_new = is_new
        self._due = time.monotonic() + (seconds if saved else 0)
        self._is_failing = False

    def save_if_due(self, model: Model) -> None:
        """Saves a model that has moved on, if it is time. A failure is reported once, and the stream carries on."""
        if model is self._saved or time.monotonic() < self._due:
            return
        was_failing = self._is_failing
        try:
            self._save(model)
        except FileExistsError:
            raise
        except OSError as error:
            self._is_failing = True
            if not was_failing:
                say(
                    f"warning: {self._path} could not be saved ({error.strerror}); it is tried at each checkpoint"
                )
        if was_failing and not self._is_failing:
            say(f"{self._path} is being saved again")
        self._due = time.monotonic() + self._seconds

    def save_last(self, model: Model) -> None:
        """Saves the model for the last time. If its file stays refused, it is saved beside that, and this raises."""
        for _ in range(LAST_TRIES):
            try:
                return None if model is self._saved else self._save(model)
            except PermissionError as error:
                failure: OSError = error
            except OSError as error:
                failure = error
                break
        spare = self._path.with_name(f"{self._path.stem}.unsaved-{model.samples}{self._path.suffix}")
        try:
            checkpoint(spare, model, is_new=True)
        except OSError:
            raise failure from None
        raise OSError(failure.errno, f"{failure.strerror}; the model is in {spare} instead", failure.filename)

    def _save(self, model: Model) -> None:
        checkpoint(self._path, model, is_new=self._is_new)
        self._saved = model
        self._is_new = False
        self._is_failing = False
