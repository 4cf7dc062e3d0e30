"""What a sweep returns, and its tables."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jorsl.display import tables
from jorsl.online.learner import Status, Trace

if TYPE_CHECKING:
    import pandas as pd

LEARNER = "learner"
MOST_PRINTED = 50
Place = tuple[int, ...]


@jax.tree_util.register_pytree_node_class
class Axes(dict[str, Any]):
    """The values on each axis. Unlike a plain dict, it keeps its order through `jit` and `jax.tree.map`."""

    def __init__(self, values: Any = (), seeds: Any = None, taken: Mapping[str, Any] | None = None) -> None:
        self.seeds = seeds
        self.taken = {name: tuple(axes) for name, axes in (taken or {}).items()}
        """For each named build, the axes that it takes."""
        super().__init__({LEARNER: np.array(list(taken))} if taken else {}, **dict(values))

    def tree_flatten(self) -> tuple[Any, Any]:
        names = tuple(self)[bool(self.taken) :]
        return ([self[name] for name in names], self.seeds), (names, tuple(self.taken.items()))

    @classmethod
    def tree_unflatten(cls, labels: Any, leaves: Any) -> "Axes":
        return cls(zip(labels[0], leaves[0], strict=True), leaves[1], dict(labels[1]))


class Setting(NamedTuple):
    """One learner at one value of each axis that it takes."""

    place: Place
    values: dict[str, str]
    quartiles: Float[np.ndarray, "3"]
    """Of the last running MSE, over the runs that did not fail."""
    failed: int


class SweepResult(NamedTuple):
    """What `sweep` returns. Arrays have the axes in order, then the seeds. What was not kept is None.

    It prints as a table of each setting's median and quartiles. A run has failed if its status is `NUMERICAL` or its
    error is not finite; those are counted, and left out of the quartiles.
    """

    mse: Float[Array, "*axes seeds"]
    """The last value of `running_mse`."""
    status: Int[Array, "*axes seeds"]
    """The highest `Status` of each run."""
    axes: Axes
    """The values on each axis."""
    steps: Int[np.ndarray, " kept"]
    """The rows at which `running_mse` and `trace` were kept."""
    running_mse: Float[Array, "*axes seeds kept"] | None
    trace: Trace
    state: PyTree
    """The last state of each run; for named builds, a dict of those by name."""

    def to_frame(self) -> "pd.DataFrame":
        """A row for each entry of `mse`: a column for each axis, then `seed`, `mse`, `status` and `failed`."""
        import pandas as pd

        check_whole(self)
        *places, seeds = np.indices(self.mse.shape).reshape(self.mse.ndim, -1)
        own = {"seed": np.asarray(self.axes.seeds, np.int64)[seeds], "mse": _wide(self.mse).ravel()}
        own |= {"status": np.ravel(np.asarray(self.status)), "failed": has_failed(self).ravel()}
        cells = lambda axis: list(map(tuple, axis.tolist())) if axis.ndim > 1 else axis
        settings = {
            f"{name} (axis)" if name in own else name: cells(np.asarray(axis)[place])
            for (name, axis), place in zip(self.axes.items(), places, strict=True)
        }
        return pd.DataFrame(settings | own)

    def __repr__(self) -> str:
        if not _is_whole(self):
            return f"SweepResult({', '.join(f'{name}={value!r}' for name, value in self._asdict().items())})"
        table, caption = _table(self)
        return f"{caption}\n{tables.as_text(table, labels=len(self.axes))}"

    def _repr_html_(self) -> str | None:
        if not _is_whole(self):
            return None
        table, caption = _table(self)
        return f"<p>{caption}</p>{tables.as_html(table)}"


def check_whole(result: SweepResult) -> None:
    if not _is_whole(result):
        raise ValueError(
            "this needs a result as sweep returns it, outside jit, with an entry of mse for each setting and seed"
        )


def has_failed(result: SweepResult) -> Bool[np.ndarray, "*axes seeds"]:
    return (np.asarray(result.status) == Status.NUMERICAL) | ~np.isfinite(_wide(result.mse))


def quartiles(runs: Any, failed: Bool[np.ndarray, " seeds"]) -> Float[np.ndarray, "3 *kept"]:
    """Over the seeds, which come first. NaN if all failed."""
    runs = _wide(runs)
    return (
        np.full((3, *runs.shape[1:]), np.nan)
        if failed.all()
        else np.percentile(runs[~failed], (25, 50, 75), 0)
    )


def settings(result: SweepResult) -> Iterator[Setting]:
    """Each that was run, once: a learner is only repeated along the axes that it does not take."""
    mse, failed, axes = _wide(result.mse), has_failed(result), result.axes
    labels = {name: list(map(label, np.asarray(axis).tolist())) for name, axis in axes.items()}
    for place in np.ndindex(mse.shape[:-1]):
        taken = (LEARNER, *list(axes.taken.values())[place[0]]) if axes.taken else tuple(axes)
        at = dict(zip(axes, place, strict=True))
        if all(name in taken or index == 0 for name, index in at.items()):
            values = {name: labels[name][at[name]] for name in taken}
            yield Setting(place, values, quartiles(mse[place], failed[place]), int(failed[place].sum()))


def best(among: list[Setting], count: int) -> list[Setting]:
    """Those with the fewest failures, and then the least median, in the order in which they came."""
    ranked = sorted(range(len(among)), key=lambda k: (among[k].failed, among[k].quartiles[1]))
    return [among[k] for k in sorted(ranked[:count])]


def label(value: Any) -> str:
    if isinstance(value, list):
        return f"({', '.join(map(label, value))})"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _table(result: SweepResult) -> tuple[tables.Table, str]:
    every, seeds = list(settings(result)), result.mse.shape[-1]
    number = lambda value: "–" if np.isnan(value) else f"{value:#.4g}"
    rows = [
        [
            *(one.values.get(name, "–") for name in result.axes),
            *map(number, one.quartiles[[1, 0, 2]]),
            str(one.failed),
        ]
        for one in best(every, MOST_PRINTED)
    ]
    caption = f"Last running MSE over {seeds:,} seed{'s' * (seeds > 1)}"
    if len(rows) < len(every):
        failed = sum(one.failed for one in every)
        caption += f": the best {len(rows)} of {len(every):,} settings. In all, {failed:,} runs failed"
    return [[*result.axes, "median", "25 %", "75 %", "failed"], *rows], caption


def _is_whole(result: SweepResult) -> bool:
    """False under `jit`, and once `vmap`, `jax.tree.map` or `_replace` has made something else of it."""
    if not isinstance(result.axes, Axes):
        return False
    lists = [*result.axes.values(), result.axes.seeds]
    is_concrete = lambda leaf: (
        isinstance(leaf, np.ndarray | jax.Array) and not isinstance(leaf, jax.core.Tracer)
    )
    return all(map(is_concrete, (result.mse, result.status, *lists))) and (
        result.mse.shape == result.status.shape == tuple(size for each in lists for size in each.shape[:1])
    )


def _wide(values: Any) -> np.ndarray:
    return np.asarray(values, np.float64)
