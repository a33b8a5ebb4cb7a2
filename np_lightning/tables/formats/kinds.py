"""Tell a file's format by how it begins."""

import re
from pathlib import Path

_START = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9]1AY",
    "lzma": rb"\xfd7zXZ",
    "parquet": rb"PAR1",
    "feather": rb"ARROW1|\xff{4}..\0\0",
    "stata": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01",
    "zip": rb"PK\x03\x04",
}
PACKED = ("gzip", "bz2", "lzma")
UNREADABLE = {
    "an old or password-protected Excel file": rb"\xd0\xcf\x11\xe0",
    "a single NumPy array": rb"\x93NUMPY",
    "a Feather file of version 1": rb"FEA1",
    "an SPSS file": rb"\$FL[23]",
    "a SAS file": rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*",
    "an R data file": rb"RD[XAB]\d\n|X\n\0\0\0",
    "a MATLAB file": rb"MATLAB \d",
    "an HDF5 file": rb"\x89HDF",
    "an SQLite database": rb"SQLite format",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "an ORC file": rb"ORC[\0-\x1f]",
    "an Avro file": rb"Obj\x01",
    "a PDF": rb"%PDF",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*",
    "a Zstandard, 7z, RAR or tar archive": rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!|.{257}ustar",
    "HTML or XML": rb"(\xef\xbb\xbf)?\s*<(\?xml|(?i:!doctype|html|table))",
    "a pointer of Git LFS, not the file itself": rb"version https://git-lfs",
}


def kind_of(file: Path) -> str:
    """A key of `_START` or of `UNREADABLE`, or else "text"."""
    with file.open("rb") as stream:
        start = stream.read(512)
    return next(
        (kind for kind, pattern in (_START | UNREADABLE).items() if re.match(pattern, start, re.DOTALL)),
        "text",
    )
