"""Telling a file's format from its content, and naming the formats that are not read."""

import re

from mrope_env.files.delimited import read_delimited
from mrope_env.files.geography import read_geojson, read_gpx
from mrope_env.files.maps.kinds import kind_of_text, misplaced
from mrope_env.files.options import TableOptions
from mrope_env.files.sheet import IsHeader, Sheet, check_size
from mrope_env.files.text import decode, read_bytes
from mrope_env.files.workbook import read_workbook
from mrope_env.filters.core.errors import InputError

MAX_MEGABYTES = 200
MAX_MARKUP_MEGABYTES = 50  # GeoJSON and GPX, which take far more memory for each byte
# For each format that is refused: its name, its suffixes, and a pattern for its first bytes.
_UNREAD = (
    ("KML", ".kml .kmz", rb"\s*(<[\s\S]*)?<kml\b"),
    ("a web page, and not the file that it shows", ".html .htm", rb"(?i)\s*<(!doctype )?html"),
    ("a Git LFS pointer, and not the file that it stands for", "", rb"version https://git-lfs"),
    ("an old Excel workbook (xls)", ".xls", rb"\xd0\xcf\x11\xe0"),
    ("an OpenDocument or Numbers workbook", ".ods .numbers", rb"PK[\s\S]*opendocument"),
    ("a shapefile", ".shp .shx .dbf", rb"\0\0\x27\x0a"),
    ("an SQLite database, such as a GeoPackage or a ROS 2 bag", ".gpkg .db3", rb"SQLite format"),
    ("a ROS bag", ".bag .mcap", rb"#ROSBAG|\x89MCAP"),
    ("a point cloud", ".las .laz .pcd .ply .e57", rb"LASF|ply\r?\n|# \.PCD"),
    ("R data", ".rds .rda .rdata", rb"RD[XA]\d"),
    ("a Parquet table", ".parquet", rb"PAR1"),
    ("MATLAB or HDF5 data", ".mat .h5 .hdf5", rb"MATLAB \d|\x89HDF"),
    ("a NumPy array", ".npy .npz", rb"\x93NUMPY"),
    ("a PDF or Word document", ".pdf .docx", rb"%PDF"),
    ("a picture", ".jpg .jpeg .tif .tiff", rb"\xff\xd8\xff|II\*\0"),
    ("an archive, or a damaged workbook", ".zip .gz", rb"PK\x03\x04|\x1f\x8b|BZh\d|\xfd7zXZ"),
)


def _refusal(options: TableOptions, name: str) -> InputError:
    return InputError(
        f"'{options.file}' is {name}, which is not read. Export the points as CSV, xlsx, GeoJSON "
        "or GPX."
    )


def read_sheet(options: TableOptions, what: str, is_header: IsHeader, wants_lines: bool) -> Sheet:
    """Return a file's cells. With ``wants_lines``, GeoJSON and GPX give lines before points."""
    path, data = options.file, read_bytes(options.file, what, MAX_MEGABYTES)
    if data.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in data:
        return read_workbook(options, data, is_header)
    if options.sheet is not None:
        raise InputError(f"'{path}' is no xlsx workbook, so it has no sheets. Leave out sheet.")
    if kind := kind_of_text(data):
        raise misplaced(path, kind, "table")
    by_suffix = next(
        (n for n, suffixes, _ in _UNREAD if path.suffix.lower() in suffixes.split()), ""
    )
    for name, _, start in _UNREAD:
        if re.match(start, data[:2000]):
            raise _refusal(options, by_suffix if by_suffix and "archive" in name else name)
    if len(data) > MAX_MARKUP_MEGABYTES * 1e6:  # only text may be this large: count lines first
        check_size(path, data.count(b"\n"))
    # Digits and English titles are the same in every code page, so cp1252 is a safe fallback.
    text = decode(data, "cp1252")
    is_json, is_xml = (
        re.match(start, text) for start in (r'\s*(\[\s*[\[{]|\{\s*")', r"\s*<[?!\w]")
    )
    if (is_json or is_xml) and len(data) > MAX_MARKUP_MEGABYTES * 1e6:
        raise InputError(f"'{path}' is over {MAX_MARKUP_MEGABYTES} MB. Export it as CSV.")
    if is_json:
        return read_geojson(path, text, wants_lines)
    if is_xml and "<gpx" in text[:2000]:
        return read_gpx(path, text, wants_lines)
    is_markup = is_xml and text.rstrip().endswith(">")
    if not is_markup and (sheet := read_delimited(path, text, is_header)):
        return sheet
    if by_suffix or is_xml:
        raise _refusal(options, by_suffix or "XML other than GPX")
    raise InputError(
        f"The {what} '{path}' has no header that names the columns x and y, and no rows of "
        "numbers. Give a table, with a row for each point."
    )
