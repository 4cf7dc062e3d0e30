"""Tells a file's format by its content, and hands it to that format's reader."""

from jorsl.reading.binary import variables
from jorsl.reading.binary.arrays import array_table
from jorsl.reading.binary.workbook import read_workbook
from jorsl.reading.common.containers import WORKBOOK_MEMBER, Source
from jorsl.reading.common.options import Options
from jorsl.reading.common.table import Table
from jorsl.reading.text.reader import read_text

_HDF5 = b"\x89HDF\r\n\x1a\n"
_CLASSIC_NETCDF = (b"CDF\x01", b"CDF\x02")
USER_BLOCK_BYTES = (0, *(512 * 2**power for power in range(8)))
"""An HDF5 file may begin with a block of its writer's own, of 512 bytes or a power of two more. This goes to 64 kB."""
SIGNATURE_BYTES = USER_BLOCK_BYTES[-1] + len(_HDF5)
"""The format is told from this much of a file's start."""
PARQUET_HEADER_BYTES = 520
"""A Parquet file has a zero byte within this many, and a text that happens to begin like one has none."""
MATLAB_4_TYPE_BYTES = 4
"""MATLAB's version 4 has no signature, but opens with a small integer of this size, and so with a zero byte."""

# Where a tar header has its signature, and its first member's name, which is padded with zero bytes.
_TAR_SIGNATURE = slice(257, 262)
_TAR_NAME = slice(0, 100)
_UNSUPPORTED = {
    b"# Created by Octave": "Octave's text format is not supported; save it again with save -v7",
    b"\xd0\xcf\x11\xe0": "old .xls and encrypted workbooks are not supported; save it as .xlsx or CSV",
}


def table_of(source: Source, options: Options) -> Table:
    """Returns the table in a file. Whatever has no known signature is read as text."""
    start = source.start(SIGNATURE_BYTES)
    for signature, problem in _UNSUPPORTED.items():
        if start.startswith(signature):
            raise ValueError(problem)
    if start[_TAR_SIGNATURE] == b"ustar" and b"\0" in start[_TAR_NAME]:
        raise ValueError("tar archives are not supported; unpack the table to read")
    if WORKBOOK_MEMBER in source.members:
        return read_workbook(source, options)
    if options.sheet is not None:
        raise ValueError("sheet was set, but only an .xlsx workbook has sheets")
    if start.startswith(b"\x93NUMPY") or source.members:
        return array_table(variables.from_numpy(source))
    if start.startswith(b"MATLAB 7.3") or any(start.startswith(_HDF5, block) for block in USER_BLOCK_BYTES):
        return array_table(variables.from_hdf5(source))
    if start.startswith(_CLASSIC_NETCDF):
        return array_table(variables.from_netcdf3(source))
    if start.startswith(b"PAR1") and b"\0" in start[:PARQUET_HEADER_BYTES]:
        return array_table(variables.from_parquet(source))
    # The suffix alone does not tell, since `save -ascii` writes text under it.
    is_matlab_4 = ".mat" in source.suffixes and b"\0" in start[:MATLAB_4_TYPE_BYTES]
    if start.startswith(b"MATLAB 5.0 MAT-file") or is_matlab_4:
        return array_table(variables.from_matlab(source))
    return read_text(source, options)
