import gzip
import io
import zipfile

import pytest

from cfbeam import InputError, load_positions, load_setups


def zipped(member):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(member, "text")
    return buffer.getvalue()


FILES = {
    r"\.xls\)": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(64),
    r"\.ods": zipped("content.xml"),
    "zip archive of other files, such as 'aps.csv'": zipped("aps.csv"),
    "Parquet": b"PAR1\x15\x04" + bytes(64) + b"PAR1",
    "GRIB": b"GRIB\0\0\0\2" + bytes(64),
    "CDF-5": b"CDF\5" + bytes(64),
    "PNG image": b"\x89PNG\r\n\x1a\n" + bytes(64),
    "gzip": gzip.compress(b"1,2"),
    "JSON": b'{"x": [1, 2]}',
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("load", [load_positions, load_setups])
def test_a_format_without_a_reader_is_named(tmp_path, name, load):
    (tmp_path / "file").write_bytes(FILES[name])
    with pytest.raises(InputError, match=f"{name}.*does not read"):
        load(tmp_path / "file")


@pytest.mark.parametrize("name", ["PK", "PAR1", "GRIB", "CDF"])
def test_a_table_may_start_like_a_signature(tmp_path, name):
    (tmp_path / "file").write_text(f"{name},x,y\nA,3,4\n")
    assert load_positions(tmp_path / "file").tolist() == [[3, 4]]
