"""Figures as PNG files."""

from pathlib import Path
from typing import Any

from jorsl.files.atomic import replacing


def save_figure(path: Path, figure: Any, dpi: int = 130) -> None:
    """Unlike `savefig`, this draws the figure only once."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    own, figure.dpi = figure.dpi, dpi
    with replacing(path) as file:
        # The usual level of 6 takes far longer, for a file that is a tenth smaller.
        FigureCanvasAgg(figure).print_png(file, pil_kwargs={"compress_level": 3})
    figure.dpi = own
