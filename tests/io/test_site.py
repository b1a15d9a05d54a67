import pytest
import torch

from cfbeam import InputError, load_site

DEGREES = "x,y\n18.06861,59.32932\n18.07101,59.33102\n"


def site(tmp_path, *texts, **options):
    for name, text in zip("ab", texts, strict=False):
        (tmp_path / name).write_text(text)
    return load_site(*[tmp_path / name for name in "ab"[: len(texts)]], **options)


@pytest.mark.parametrize("longitude", [10.0, 179.995])
def test_degrees_become_metres_about_one_origin(tmp_path, longitude):
    east = (longitude + 0.01 + 180) % 360 - 180
    found = site(
        tmp_path, f"ID,LATITUDE,LONGITUDE,NAME,ELEVATION\n7,45,{longitude},A,\n", f"lng;lat;alt\n{east};45.01;2\n"
    )
    # At 45°, a degree of longitude is 78,847 m and one of latitude 111,132 m.
    torch.testing.assert_close(found.ue_positions, torch.tensor([[788.4, 1111.3, 2.0]]).double(), atol=0.2, rtol=0)
    assert (found.ap_positions.tolist(), found.origin) == ([[0, 0]], (45, longitude))


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ([DEGREES], "look like degrees.*latitude and longitude"),
        ([DEGREES.removeprefix("x,y\n")], "look like degrees"),
        (["x (deg),y (deg)\n18,59\n"], "look like degrees"),
        (["lat,lon\n59.3,18.1\n", "x,y\n3,4\n"], "a is in degrees and .*b is in metres"),
        (["lat,lon\n151.3,-33.4\n"], "not on the globe"),
        (["lat,lon\n59.3,18.1\n", "lat,lon\n18.1,59.3\n"], "km apart"),
        (["lat,lon\n59.3,18.1\n59.3,18.11\n0,0\n"], "position 3 lies"),
        (["easting,northing\n344064,6301249\n", "x,y\n3,4\n"], "km apart.*--area"),
    ],
)
def test_what_is_ambiguous_or_absurd_is_refused(tmp_path, texts, message):
    with pytest.raises(InputError, match=message):
        site(tmp_path, *texts)


@pytest.mark.parametrize(
    "text", ["x,y\n0.125,0.250\n0.875,0.625\n", "x,y\n3.215,1.5\n3.9,2.1\n", DEGREES.replace("x,y", "x (m),y (m)")]
)
def test_a_tabletop_in_metres(tmp_path, text):
    expected = [[float(cell) for cell in line.split(",")] for line in text.splitlines()[1:]]
    assert site(tmp_path, text).ap_positions.tolist() == expected


def test_a_real_distance_can_be_stated(tmp_path):
    assert site(tmp_path, "x,y\n0,0\n", "x,y\n20000,0\n", area=20_000).ue_positions.tolist() == [[20_000, 0]]
