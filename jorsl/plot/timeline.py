"""Signals against time."""

from typing import Any, NamedTuple, Self

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from jorsl.plot.style import BLUE, GREEN, ORANGE, inches, literal

MOST_POINTS = 4000
_UNITS = (("s", 1, 10_000), ("h", 3600, 240), ("days", 86_400, np.inf))
"""Each with its seconds, and how many of it an axis may span."""


class Timeline(NamedTuple):
    """Where each row stands on the horizontal axis."""

    t: np.ndarray
    unit: str | None
    """None for samples and for dates."""

    @classmethod
    def even(cls, rows: int, dt: float | None) -> Self:
        return cls.of(dt * np.arange(rows)) if dt else cls(np.arange(rows), None)

    @classmethod
    def of(cls, times: np.ndarray) -> Self:
        """From seconds, or from dates."""
        if times.dtype.kind == "M":
            return cls(times, None)
        span = np.ptp(times) if len(times) else 0
        return next(cls(times / size, unit) for unit, size, most in _UNITS if span <= most * size)

    @property
    def label(self) -> str:
        return f"time, {self.unit}" if self.unit else "" if self.t.dtype.kind == "M" else "sample"

    def line(self, ax: Any, values: np.ndarray, **style: Any) -> None:
        ax.plot(*self._thinned(values), **style)
        if self.t.dtype.kind == "M":
            ax.xaxis.set_major_locator(
                locator := AutoDateLocator(minticks=2, maxticks=max(5, int(1.3 * inches(ax))))
            )
            ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))

    def band(self, ax: Any, lower: np.ndarray, upper: np.ndarray) -> None:
        (t, lower), (_, upper) = self._thinned(lower), self._thinned(upper)
        ax.fill_between(t, lower, upper, color=BLUE, alpha=0.25, linewidth=0, zorder=3, label="95 % band")

    def change(self, ax: Any, row: int, found_at: int, is_first: bool) -> None:
        """Marks the row of an alarm, and shades the rows back to where the change began. The first has a label."""
        ax.axvspan(self.t[max(row, 0)], self.t[found_at], color=ORANGE, alpha=0.25, linewidth=0)
        ax.axvline(
            self.t[found_at], color=ORANGE, linewidth=1.2, zorder=4, label="change" if is_first else None
        )

    def against(
        self,
        ax: Any,
        measured: np.ndarray,
        modelled: np.ndarray,
        name: str,
        label: str,
        std: np.ndarray | None = None,
    ) -> None:
        seen, low, high = measured[np.isfinite(measured)], -np.inf, np.inf
        if seen.size and (width := np.ptp(seen)):
            # A run that diverges leaves the picture instead of flattening it.
            low, high = seen.min() - width, seen.max() + width
            modelled = np.where((modelled < low) | (modelled > high), np.nan, modelled)
        if seen.size:
            # A line would leave out a sample that lies between two gaps.
            is_sparse = 2 * np.isfinite(np.diff(measured)).sum() < seen.size <= MOST_POINTS
            self.line(
                ax, measured, color="0.7", linewidth=2, marker="." if is_sparse else "", label="measured"
            )
        self.line(ax, modelled, color=BLUE, linewidth=0.8, label=label)
        if std is not None:
            self.band(ax, *(np.clip(modelled + side * std, low, high) for side in (-1.96, 1.96)))
        ax.set_ylabel(literal(name))

    def inputs(
        self, grid: np.ndarray, outputs: int, columns: tuple[int, ...], u: dict[str, np.ndarray]
    ) -> None:
        """Draws them in these columns of the rows below the outputs', and removes those rows' other axes."""
        for number, column in enumerate(grid.T if len(grid) > outputs else ()):
            if number not in columns:
                for ax in column[outputs:]:
                    ax.remove()
                continue
            limits = column[0].get_xlim()
            for ax, (name, values) in zip(column[outputs:], u.items(), strict=False):
                self.line(ax, values, color=GREEN, linewidth=0.8, drawstyle="steps-post")
                ax.set_ylabel("" if number else literal(name))
            for ax in column:
                ax.set_xlim(limits)
                ax.tick_params(labelbottom=ax is column[-1])
                ax.xaxis.get_offset_text().set_visible(ax is column[-1])

    def _thinned(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of a long signal, each stretch's lowest and highest values, which look the same."""
        if len(values) <= MOST_POINTS:
            return self.t, values
        starts = np.linspace(0, len(values), MOST_POINTS // 2, endpoint=False).astype(int)
        extremes = np.column_stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)])
        return np.repeat(self.t[starts], 2), extremes.ravel()
