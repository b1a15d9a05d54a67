"""The names of formats that have no reader, so that a sound file is never called damaged."""

import re
import zipfile
from pathlib import Path

from cfbeam.errors import InputError

HEAD_BYTES = 4096
ZIP = (b"PK\3\4", b"PK\5\6")

_CONTROL_BYTE = re.compile(rb"[\0-\x08\x0e-\x19]")
_BINARY = {
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls), or an Office file with a password",
    rb"PAR1": "a Parquet file",
    rb"ARROW1|FEA1": "an Arrow or Feather file",
    rb"GRIB": "a GRIB file",
    rb"CDF\x05": "a NetCDF file of the CDF-5 kind",
    rb"\x0e\x03\x13\x01": "an HDF4 file",
    rb"SQLite format 3": "an SQLite database or GeoPackage",
    rb"\0\0\x27\x0a": "a shapefile",
    rb"TDSm": "a TDMS file",
    rb"Octave-1-[LB]": "a file in Octave's binary format",
    rb"\x89PNG": "a PNG image",
    rb"\xff\xd8\xff": "a JPEG image",
    rb"GIF8[79]a": "a GIF image",
    rb"II\*\0|MM\0\*": "a TIFF image",
    rb"BM.{4}\0{4}": "a BMP image",
    rb"RIFF.{4}WEBP": "a WebP image",
    rb"RIFF.{4}WAVE": "a WAV recording",
    rb"\x1f\x8b": "a gzip archive",
    rb"BZh\d": "a bzip2 archive",
    rb"\xfd7zXZ": "an xz archive",
    rb"\x28\xb5\x2f\xfd": "a Zstandard archive",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!": "a RAR archive",
    rb".{257}ustar": "a tar archive",
}
_TEXT = {
    rb"%PDF-\d": "a PDF document",
    rb"SIMPLE  = ": "a FITS file",
    rb"\s*<(\?xml|svg|kml|(?i:!doctype|html))": "an XML or HTML document",
    rb'\s*(\[\s*)?\{\s*"|\s*\[\s*\[\s*[-\d\[]': "a JSON file",
}
_ZIP_MEMBERS = {
    "xl/workbook.bin": "a binary Excel workbook (.xlsb)",
    "content.xml": "an OpenDocument file (.ods)",
    "word/document.xml": "a Word document",
    "ppt/presentation.xml": "a PowerPoint presentation",
    "Index/Document.iwa": "an Apple Numbers file",
    "doc.kml": "a Google Earth file (.kmz)",
}


def foreign_format(head: bytes) -> str | None:
    """What a file that starts with these bytes is, if it is known to have no reader."""
    signatures = _TEXT
    if _CONTROL_BYTE.search(head):  # a table's first name may be PAR1 or GRIB
        signatures = _BINARY | _TEXT
    for signature, name in signatures.items():
        if re.match(signature, head, re.DOTALL):
            return name
    return None


def zip_members(path: Path) -> list[str]:
    """The names in a zip archive."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise InputError(f"{path}: the file is truncated or damaged ({error})") from error


def foreign_zip(members: list[str]) -> str:
    """What a zip archive with these members is."""
    for member, name in _ZIP_MEMBERS.items():
        if member in members:
            return name
    if not members:
        return "an empty zip archive"
    return f"a zip archive of other files, such as {members[0]!r}"
