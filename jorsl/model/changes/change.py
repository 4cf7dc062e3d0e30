"""One change in a plant, as users are told of it."""

import dataclasses
import functools
from typing import Any

from jorsl.display.tables import printable
from jorsl.model.changes.compare import UNSETTLED, Sides, what_changed

TOO_EARLY = "there are too few rows yet to say how"


@dataclasses.dataclass(frozen=True, repr=False)
class Change:
    """A change that was found in a plant. Rows count from 0 through all that the model has learned, and `str` gives
    the sentence."""

    found_at: int
    """The row of the alarm."""
    row: int
    """The row at which the change probably began."""
    output: str
    """The output in which it showed first."""
    grounds: Sides | str = dataclasses.field(default=TOO_EARLY, compare=False)
    """The rows that can tell what changed, or what they have told. It is not part of the public interface."""

    @property
    def sentence(self) -> str:
        """Says where the plant changed and, if the rows settle it, how. Its first use may fit two process models."""
        return (
            f"{self.output} changed at about row {self.row:,} (found at row {self.found_at:,}): {self._how}"
        )

    @property
    def is_explained(self) -> bool:
        """Whether the sentence says what changed."""
        return self._how not in (TOO_EARLY, UNSETTLED)

    @property
    def known_grounds(self) -> Sides | str:
        """The `grounds`, with words in the place of the rows if those have been compared."""
        return vars(self).get("_how", self.grounds)

    def to_dict(self) -> dict[str, Any]:
        """Returns the rows, the output and the sentence as plain Python values."""
        return {"found_at": self.found_at, "row": self.row, "output": self.output, "sentence": self.sentence}

    @functools.cached_property
    def _how(self) -> str:
        return self.grounds if isinstance(self.grounds, str) else what_changed(self.grounds, self.output)

    def __str__(self) -> str:
        return self.sentence

    def __repr__(self) -> str:
        return f"jorsl.Change: {printable(self.sentence)}"
