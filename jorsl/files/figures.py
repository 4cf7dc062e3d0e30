"""Figures as PNG files."""

from pathlib import Path
from typing import Any

from jorsl.files.atomic import replacing


def save_figure(path: Path, figure: Any, dpi: int = 130) -> None:
    with replacing(path) as file:
        # The usual level of 6 takes far longer, for a file that is a tenth smaller.
        figure.savefig(file, format="png", dpi=dpi, pil_kwargs={"compress_level": 3})
