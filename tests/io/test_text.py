import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tomogpu.io.angle_lists import read_angles
from tomogpu.io.text import Log

seeded = settings(
    max_examples=150, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
encodings = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
line_ends = st.sampled_from(["\n", "\r\n", "\r", "\n\n", " \t\r\n"])


@seeded
@given(
    st.lists(st.integers(-36000, 36000), min_size=2, max_size=12),
    encodings,
    line_ends,
    st.sampled_from(["", "Angle (°)", "# tilts", "Proj\tAngle(deg)", "2024 scan 3"]),
    st.sampled_from(["{a}", "  {a}", '"{a}"', "{n}:\t{a}", "{n};{a}", "{a}°", "{a};"]),
    st.sampled_from(".,"),
)
def test_angle_lists_as_people_save_them(tmp_path, hundredths, encoding, end, header, row, point):
    rows = [row.format(n=n, a=f"{h / 100:.2f}".replace(".", point)) for n, h in enumerate(hundredths, 1)]
    (tmp_path / "a").write_bytes(end.join([header, *rows, ""]).encode(encoding))
    try:
        found = read_angles(tmp_path / "a")
    except ValueError as error:
        assert "decimal commas or numbered angles" in str(error)
    else:
        assert np.rad2deg(found) == pytest.approx(np.divide(hundredths, 100))


@seeded
@given(st.binary(max_size=40) | st.text("0123456789.,;:-+e \n=x", max_size=40).map(str.encode))
def test_any_bytes_give_numbers_or_a_message(tmp_path, raw):
    (path := tmp_path / "some.txt").write_bytes(raw)
    for read in (lambda: read_angles(path), lambda: Log(path).number("x") or 0):
        try:
            assert np.isfinite(read()).all()
        except ValueError as error:
            assert "some.txt" in str(error)


@seeded
@given(st.floats(-1e4, 1e4), encodings, line_ends, st.sampled_from([str, str.upper, str.lower]), st.sampled_from(".,"))
def test_logs_as_people_save_them(tmp_path, value, encoding, end, case, point):
    lines = ["[System]", "User=Zoë", f"Pixel Size (um) =  {str(value).replace('.', point)}", "Pixel Size (um)=0"]
    (tmp_path / "a").write_bytes(case(end.join(lines)).encode(encoding))
    assert Log(tmp_path / "a").number("Pixel Size (um)") == value


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,45,90", [0, 45, 90]),
        ("0 45 90", [0, 45, 90]),
        ("1,0.5\n2,1.5", [0.5, 1.5]),
        ("Projection,Time,Angle\n1,7,0\n2,9,45", [0, 45]),
        ("angle,dose\n0,7\n1,9\n2,3", [0, 1, 2]),
        ("frame,angle\n100,0\n101,5\n103,10", [0, 5, 10]),
        ("0 deg\n1.5 deg", [0, 1.5]),
        ("2 angles\n0\n1.5", [0, 1.5]),
        ("radians\n0\n3.14159265", [0, 180]),
    ],
)
def test_other_layouts(tmp_path, text, expected):
    (tmp_path / "a").write_text(text)
    assert np.rad2deg(read_angles(tmp_path / "a")) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,0\n2,45\n3,90", "decimal commas or"),
        ("0\n1\noops", "line 3"),
        ("1,0°\n2,45°\n3,90°", "decimal commas or"),
        ("nan\n1", "line 1"),
        ("5 1\n7 2", "2 columns"),
        ("", "no angles"),
        ("100,0\n101,5\n102,10", "decimal commas or"),
        ("index,angle\n0,\n1,", "names 2 columns"),
        ("Proj Angle(deg) Angle(rad)\n1 0 0\n2 10 0.5", "several columns"),
        ("# from radians to degrees\n0\n1", "both radians and degrees"),
        ("0,NaN\n1,2.0", "line 1"),
        ("1 7 0\n2 9 45", "3 columns"),
    ],
)
def test_ambiguous_lists_name_the_cause(tmp_path, text, message):
    (tmp_path / "a").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_angles(tmp_path / "a")
