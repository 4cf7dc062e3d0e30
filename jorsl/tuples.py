"""Named tuples that carry more than their fields, as `os.stat_result` does."""

from typing import Any, Self


class WithExtras:
    """Lets a subclass of a named tuple have further attributes, although programs unpack it into its fields.

    The extras are the subclass's own annotations. Each has a default, which also serves in an older pickle, and is
    given by keyword to the constructor or to `_replace`.
    """

    def __new__(cls, *fields: Any, **named: Any) -> Self:
        extras = {name: named.pop(name) for name in cls.__annotations__ if name in named}
        made = super().__new__(cls, *fields, **named)
        vars(made).update(extras)
        return made

    def __init__(self, *fields: Any, **named: Any) -> None:
        """Leaves all to `__new__`, as a tuple does."""

    def _replace(self, /, **changes: Any) -> Self:
        return type(self)(**self._asdict() | vars(self) | changes)  # type: ignore[attr-defined]
