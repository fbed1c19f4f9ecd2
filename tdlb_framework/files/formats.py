"""Formats that are not read, so that a refusal can name them and say what to do."""

import re
from pathlib import Path

_AS_TEXT = "save it as plain text, such as CSV"
_FROM_SCOPE = "export the trace as CSV"
_UNPACK = "unpack it first"
_AS_ARRAY = "load it in Python, and save the array with numpy.save or scipy.sparse.save_npz"

# A pattern for the first bytes, the format's name, and the cure.
_SIGNATURES = [
    (rb"PK\x03\x04", "a workbook or a ZIP archive", _AS_TEXT),
    (rb"\xd0\xcf\x11\xe0", "an Excel 97 workbook", _AS_TEXT),
    (rb"\x1f\x8b", "a gzip archive", _UNPACK),
    (rb"BZh\d1AY", "a bzip2 archive", _UNPACK),
    (rb"\xfd7zXZ", "an xz archive", _UNPACK),
    (rb"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard archive", _UNPACK),
    (rb".{257}ustar", "a tar archive", _UNPACK),
    (rb"\x89HDF", "an HDF5 or netCDF-4 file", _AS_ARRAY),
    (rb"CDF[\x01\x02\x05]", "a netCDF file", _AS_ARRAY),
    (rb"PAR1", "a Parquet file", _AS_TEXT),
    (rb"ARROW1", "a Feather file", _AS_TEXT),
    (rb"\x80[\x02-\x05]", "a Python pickle, which could run code", _AS_ARRAY),
    (rb"\x93NUMPY", "a NumPy file", _AS_TEXT),
    (rb"MATLAB \d\.\d MAT", "a MATLAB file", _AS_TEXT),
    (rb"Octave-1-[LB]", "an Octave binary file", "save it with save -v7"),
    (rb"%PDF-", "a PDF document", _AS_TEXT),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "an image", _FROM_SCOPE),
    (rb"TDSm", "a LabVIEW TDMS file", _FROM_SCOPE),
    (rb"CPYA ", "an Origin project", _AS_TEXT),
    (rb"AG\d\d.{0,3}\x00", "a Keysight binary waveform", _FROM_SCOPE),
    (rb"RG\d\d.{0,3}\x00|\xa5\xa5.\x00", "a Rigol binary waveform", _FROM_SCOPE),
    (rb"..:WFM#|:WFMP(RE)?:|:WFMO", "a Tektronix binary waveform", _FROM_SCOPE),
    (rb".{0,50}WAVEDESC", "a LeCroy binary waveform", _FROM_SCOPE),
    (rb"version https://git-lfs", "a Git LFS pointer", "fetch the file with git lfs pull"),
]
# Text of which a table's reader might make something, and be wrong.
_NOT_TABLES = [
    (rb"# Created by Octave.*# type: (sparse|.*# name:)", "an Octave text file", "use save -v7"),
    (rb"\s*<(?i:\?xml|!doctype|html)", "an XML or HTML document", _AS_TEXT),
    (rb'\s*(\{\s*"|\[\s*[\[{])', "a JSON document or a nested list", _AS_TEXT),
    (rb"[^\n]*\n[ \d]+\r?\n(?i:[rcpi][suhzr][ae]) +\d+ +\d+", "a Harwell-Boeing file", _AS_ARRAY),
    (
        rb"[^\n]*\n *\d+ *\r?\n *\d+ *\r?\n[ \d\r\n]+\n( +-?\d+){3} +1 +1 +-?\d+\.\d+ +-?\d+\.\d+",
        "a Wannier90 Hamiltonian",
        "read it with tdlb.from_wannier90",
    ),
]
# Binary formats with no signature to rely on.
_SUFFIXES = {
    ".wfm": ("an oscilloscope's binary waveform", _FROM_SCOPE),
    ".hsx": ("a Siesta Hamiltonian", "read it with tdlb.from_sisl"),
    ".tshs": ("a TranSiesta Hamiltonian", "read it with tdlb.from_sisl"),
}
_HEAD_BYTES = 2**14  # enough to pass the list of weights that opens a Wannier90 file


def head(file: Path) -> bytes:
    """The first bytes of a file, which tell its format."""
    with open(file, "rb") as stream:
        return stream.read(_HEAD_BYTES)


def refuse_foreign(file: Path, *, table: bool = False) -> None:
    """Raise ValueError if the file is in a known format other than text, or than a `table`."""
    start, signatures = head(file), _SIGNATURES + (_NOT_TABLES if table else [])
    known = [(name, cure) for mark, name, cure in signatures if re.match(mark, start, re.DOTALL)]
    if b"\0" in start and file.suffix.lower() in _SUFFIXES:
        known.append(_SUFFIXES[file.suffix.lower()])
    for name, cure in known:
        raise ValueError(f"{file} is {name}, and is not read here; {cure}")
