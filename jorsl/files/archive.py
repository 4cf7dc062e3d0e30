"""Named arrays in an .npz file that may be damaged."""

import math
import zipfile
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree


def read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    entry = archive.getinfo(f"{name}.npy")
    with archive.open(entry) as member:
        # NumPy allocates what an array's own header claims, so that is checked first.
        if np.lib.format.read_magic(member) != (1, 0):
            raise EOFError(f"{name} has an unknown format")
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if math.prod(shape) * dtype.itemsize > entry.file_size:
            raise EOFError(f"{name} is shorter than its shape {shape}")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def by_name(prefix: str, tree: PyTree) -> dict[str, Any]:
    """The leaves, in order, each named by its path."""
    name = lambda path: jax.tree_util.keystr(path, simple=True, separator="/")
    return {f"{prefix}/{name(path)}": leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def read_like(archive: zipfile.ZipFile, name: str, shape: tuple[int, ...], dtype: type = float) -> np.ndarray:
    """Reads an array that must have this shape and this kind of number."""
    array = read_array(archive, name)
    require(
        array.shape == shape and array.dtype.kind == np.dtype(dtype).kind, f"the shape and type of {name!r}"
    )
    return array.astype(dtype)


def require(holds: bool | np.bool_, what: str) -> None:
    """Refuses a file of which something does not hold."""
    if not holds:
        raise ValueError(f"{what} cannot be this model's; the file is damaged")
