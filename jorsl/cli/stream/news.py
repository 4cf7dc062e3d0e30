"""What a stream says of the changes in its plant."""

from typing import Any

from jorsl.cli.output import say
from jorsl.model.changes.change import Change
from jorsl.model.model import Model


class News:
    """Tells of each change at its alarm, and once more when its sentence first says what changed."""

    def __init__(self, model: Model | None) -> None:
        last = model.changes[-1:] if model else ()
        self._untold: list[dict[str, Any]] = []
        """What has been said on standard error, and not yet in an answer."""
        self._unexplained = {change.found_at for change in last if not change.is_explained}
        """The alarms' rows of the changes that may yet be explained."""

    def add_alarms(self, changes: tuple[Change, ...]) -> None:
        """Tells of changes that have just been found."""
        for change in changes:
            self._tell(change)

    def add_explanations(self, model: Model) -> None:
        """Tells of any change that the latest rows have explained."""
        # Only the last change is renewed, or the one before it at the last one's alarm.
        for change in model.changes[-2:]:
            if change.found_at in self._unexplained and change.is_explained:
                self._tell(change)
        self._unexplained &= {change.found_at for change in model.changes[-1:]}

    def take(self) -> list[dict[str, Any]]:
        """Returns the changes that the next answer should hold."""
        untold = self._untold
        self._untold = []
        return untold

    def _tell(self, change: Change) -> None:
        say(change.sentence)
        self._untold.append(change.to_dict())
        self._unexplained.discard(change.found_at)
        if not change.is_explained:
            self._unexplained.add(change.found_at)
