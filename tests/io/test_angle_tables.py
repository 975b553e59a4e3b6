"""Tables of angles, and which of their rows go to which view."""

import json

import numpy as np
import pytest

import tomogpu as tg
from tests.support.discs import DARK, DEGREES, FLAT, Y, counts, exchange, frames, miss, nxtomo
from tests.support.files import run
from tomogpu.calibrate.source import open_source
from tomogpu.io import angle_lists, tables
from tomogpu.io.angle_lists import read_angles
from tomogpu.run import incoming
from tomogpu.settings.keywords import recipe_of

TURN = np.arange(12) * 15.0 + 5
FRAME = np.ones((2, 4), np.uint16)


def matched(scan, text, tmp_path):
    (path := tmp_path / "angles.csv").write_text(text if isinstance(text, str) else "\n".join(map(str, text)))
    return np.rad2deg(open_source(scan, recipe_of({"angles": path})).angles)


def random_table(random, degrees):
    """Return a table with other columns, in some order of rows and of columns."""
    delimiter = random.choice([",", ", ", ";", "\t", " ", "   ", " | "])
    point = "." if "," in delimiter else random.choice([".", ","])
    unit, place = random.choice(["deg", "rad", "mrad"]), random.choice(["name", "cell", "column", "above", "below"])
    values = {"deg": degrees, "rad": np.deg2rad(degrees), "mrad": 1000 * np.deg2rad(degrees)}[unit]
    name = random.choice(["Angle", "theta", "rotation_angle"])
    counted = range(len(degrees))
    own = {name + f" ({unit})" * (place == "name"): [f"{x:.7f}" + f" {unit}" * (place == "cell") for x in values]}
    own = {key: [cell.replace(".", point) for cell in cells] for key, cells in own.items()}
    own |= {"unit": [unit for _ in counted]} if place == "column" else {}
    others = {
        "time": [f"2024-01-02 10:00:{k:02}" for k in counted],
        "Temperature [deg C]": [f"{21 + k / 7:.2f}".replace(".", point) for k in counted],
        "tilt": ["0" for _ in counted],
        "monitor": [str(n) for n in random.integers(9000, 9999, len(degrees))],
        "status": ["ok" for _ in counted],
    }
    keys = [{"file": [f"p{k}.tif" for k in counted]}, {"Frame": [str(k + 1) for k in counted]}]
    blocks = [own, keys[random.integers(2)], *({key: others[key]} for key in others if random.random() < 0.4)]
    columns = {key: cells for k in random.permutation(len(blocks)) for key, cells in blocks[k].items()}
    columns |= {"remark": [random.choice(["", "moved"]) for _ in counted]} if random.random() < 0.3 else {}
    lines = [random.choice(["", "Scan of sample 3", "# by hand"]), f"# angles in {unit}" * (place == "above")]
    lines.append(random.choice(["", "# "]) + delimiter.join(columns))
    lines.append(delimiter.join(unit if key == name else "-" for key in columns) * (place == "below"))
    lines += [delimiter.join(cells[k] for cells in columns.values()) for k in random.permutation(len(degrees))]
    return "\n".join(lines)


def test_random_tables_are_read_by_their_header(tmp_path):
    random = np.random.default_rng(0)
    for _ in range(400):
        degrees = random.choice([0, -60]) + random.choice([1.5, 30, -7.25]) * np.arange(12)
        (tmp_path / "a").write_text(text := random_table(random, degrees))
        assert np.rad2deg(read_angles(tmp_path / "a")) == pytest.approx(degrees, abs=1e-4), text


@pytest.mark.parametrize(
    "text",
    [
        "index,file,angle,exposure,\n0,p0.tif,0,1,\n1,p1.tif,45.5,1,\n2,p2.tif,90,1,",
        "\tangle\texposure\n0\t0\t1\n1\t45.5\t1\n2\t90\t1",
        "   angle  exposure\n0    0.0  1\n1   45.5  1\n2   90.0  1",
        "frame,angle step,angle\n0,0,0\n1,45.5,45.5\n2,44.5,90",
        "frame,angle\n0,0\nframe,angle\n1,45.5\n2,90\nMean,45.2",
        'frame,angle,remark\n0,"0,0",start, slowly\n1,"45,5",sample #2\n2,90,',
        "type,angle\ndark,\nflat,7\nprojection,0\nprojection,45.5\nprojection,90",
        "file,angle\nflat_0.tif,n/a\np0.tif,0\np1.tif,45.5\np2.tif,90",
        "Bild;Winkel (Grad)\n2;45,5\n1;0\n3;90",
        "FrameNumber,ThetaRad\n0,0\n1,0.7941248\n2,1.5707963",
        "unit,exposure,angle\nrad,1,0\nrad,1,0.7941248\nrad,1,1.5707963",
        "angle_deg,angle_rad\n0,0\n45.5,0.794\n90,1.571",
        "target angle,actual angle,tilt\n0,0,0.01\n45,45.5,0.02\n90,90,0.01",
        "angle offset,angle\n7,0\n20,45.5\n90,90",
        "index,view,angle\n0,2,90\n1,0,0\n2,1,45.5",
        "id,angle\n7081,0\n312,45.5\n955,90",
        ",file,angle\n0,p1.tif,0\n1,p10.tif,90\n2,p2.tif,45.5",
        "flat,file,angle\nf3.tif,p1.tif,0\nf2.tif,p2.tif,45.5\nf1.tif,p3.tif,90",
        "p1\t0\np10\t90\np2\t45.5",
        "frame,angle\n0,0º\n1,45.5º\n2,90º\nEnd of scan\n3 frames",
        '{"angles": [0, 45.5, 90]}',
        "array([ 0. , 45.5,\n       90. ])",
        "| frame | angle |\n|---|---|\n| 0 | 0 |\n| 1 | 45.5 |\n| 2 | 90 |",
        "\n".join(f"Sun Feb 10  Projection: {k}  angle: {a}  Monitor 3: 457" for k, a in enumerate([0, 45.5, 90])),
    ],
)
def test_tables_of_other_programs(text, tmp_path):
    (tmp_path / "a").write_text(text)
    assert np.rad2deg(read_angles(tmp_path / "a")) == pytest.approx([0, 45.5, 90])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("frame,angle\n0,0,0\n1,45,5", "line 2 .* 3 cells"),
        ("angle,unit\n0,turns\n0.1,turns", "in turns"),
        ("frame,angle\n2,90\n0,0\n2,45\n3,135", "frame 2 twice"),
    ],
)
def test_tables_that_would_be_misread(text, message, tmp_path):
    (tmp_path / "a").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_angles(tmp_path / "a")


def test_rows_go_to_files_by_name_also_in_a_recipe(tmp_path):
    """The frames were taken in another order than that of their angles, and were converted since."""
    order = np.random.default_rng(0).permutation(90)
    frames("scan/p{}.tif", counts()[order], tmp_path)
    frames("scan/flat{}.tif", [FLAT], tmp_path)
    frames("scan/dark{}.tif", [DARK], tmp_path)
    rows = sorted(f"D:\\data\\P{k}.raw,{DEGREES[view]}" for k, view in enumerate(order))
    (table := tmp_path / "angles.csv").write_text("\n".join(["file,angle", "flat0.raw,90", *rows]))
    assert miss(tg.reconstruct(tmp_path / "scan", angles=table, out=tmp_path / "x.npy")) < 0.02
    table.unlink()
    assert miss(tg.reconstruct(tmp_path / "scan", recipe=tmp_path / "x.npy")) < 0.02


@pytest.mark.long
def test_a_watch_takes_a_table_that_is_sorted_as_text(tmp_path, monkeypatch):
    monkeypatch.setattr(incoming, "_SETTLE", 0)
    frames("scan/p{}.tif", counts(), tmp_path)
    frames("scan/flat{}.tif", [FLAT], tmp_path)
    frames("scan/dark{}.tif", [DARK], tmp_path)
    rows = sorted(f"p{k}.tif,{angle}" for k, angle in enumerate(DEGREES))
    (table := tmp_path / "angles.csv").write_text("\n".join(["file,angle", "flat0.tif,0", *rows]))
    run("watch", tmp_path / "scan", "-o", tmp_path / "x.npy", "--angles", table, "--center", 33.2, "--timeout", 9)
    assert miss(np.load(tmp_path / "x.npy")) < 0.02


def test_a_saved_recipe_has_the_rows_in_order(tmp_path):
    (tmp_path / "a").write_text("file,angle\nflat.tif,0\np1.tif,1\np10.tif,10\np2.tif,2")
    stored = json.loads(json.dumps(recipe_of({"angles": tmp_path / "a"}).as_json()))
    assert np.rad2deg(stored["angles"]) == pytest.approx([1, 2, 10])


@pytest.mark.parametrize("key", ["{}", "p{}.tif"])
def test_lost_frames_leave_their_rows_out(key, tmp_path):
    frames("scan/p{}.tif", [FRAME] * 12, tmp_path, first=100)
    (tmp_path / "scan" / "p104.tif").unlink()
    rows = [f"{key.format(100 + k)},{angle}" for k, angle in enumerate(TURN)]
    assert matched(tmp_path / "scan", ["frame,angle", *rows[::-1]], tmp_path) == pytest.approx(np.delete(TURN, 4))


def test_names_that_do_not_fit_the_files(tmp_path):
    frames("scan/p{}.tif", [FRAME] * 12, tmp_path)
    with pytest.raises(ValueError, match=r"no row for 1 of the 12 views, such as p0\.tif"):
        matched(tmp_path / "scan", ["file,angle", *(f"p{k + 1}.tif,{k}" for k in range(12))], tmp_path)
    with pytest.raises(ValueError, match=r"p3\.tif twice"):
        matched(tmp_path / "scan", ["file,angle", *(f"p{k}.tif,{k}" for k in [*range(12), 3])], tmp_path)
    with pytest.warns(UserWarning, match="other files"):
        found = matched(tmp_path / "scan", ["file,angle", *sorted(f"q{k}.tif,{k}" for k in range(12))], tmp_path)
    assert found == pytest.approx(range(12))


def test_references_among_the_views_by_the_files_numbers(tmp_path):
    kinds = ["dark"] * 2 + ["flat"] + ["tomo"] * 6 + ["flat"] + ["tomo"] * 6 + ["flat"]
    for k, kind in enumerate(kinds):
        frames(f"scan/{kind}_{{:03}}.tif", [FRAME], tmp_path, first=k)
    listed = np.full(len(kinds), 33.0)
    listed[np.equal(kinds, "tomo")] = TURN
    assert matched(tmp_path / "scan", listed, tmp_path) == pytest.approx(TURN)


@pytest.mark.parametrize(
    ("before", "after"),
    [([5] * 7, []), ([], [170] * 7), ([0] * 3, [185] * 4), ([0] * 3 + [90] * 2, [0] * 2), ([5] * 4, [])],
)
def test_references_where_the_stage_stands_still(before, after, tmp_path):
    scan = tg.Scan(projections=np.array([FRAME] * 12), darks=np.array([FRAME] * 3), flats=np.array([FRAME] * 4))
    jitter = np.random.default_rng(0).normal(0, 0.01, 12 + len(before) + len(after))
    assert matched(scan, np.r_[before, TURN, after] + jitter, tmp_path) == pytest.approx(TURN, abs=0.1)


def test_references_in_random_lists(tmp_path):
    """The steps between the views come out right. Where they would not, the list is refused."""
    random = np.random.default_rng(0)
    refused = 0
    for _ in range(300):
        views, darks, flats = random.integers(12, 60), random.integers(1, 20), random.integers(1, 20)
        k = np.arange(views)
        turn = [k * 180 / views, k * -360 / (views - 1), k * 111.246 % 180, k * 120 / views - 60][random.integers(4)]
        groups = [[darks, flats], [flats, darks], [darks, flats // 2, flats - flats // 2]][random.integers(3)]
        cut = random.integers(len(groups) + 1)
        parked = random.choice([0, turn[0]]), random.choice([0, turn[-1]])
        listed = np.r_[[parked[0]] * sum(groups[:cut]), turn, [parked[1]] * sum(groups[cut:])]
        scan = tg.Scan(projections=np.ones((views, 1)), darks=np.ones((darks, 1)), flats=np.ones((flats, 1)))
        try:
            assert np.diff(matched(scan, listed, tmp_path)) == pytest.approx(np.diff(turn)), listed
        except ValueError:
            refused += 1
    assert refused < 6


def test_references_between_the_views_without_angles_or_by_name(tmp_path):
    scan = tg.Scan(projections=np.array([FRAME] * 12), flats=np.array([FRAME] * 4))
    assert matched(scan, np.repeat(TURN, [2, 1, 1, 2, 1, 1, 2, 1, 1, 2, 1, 1]), tmp_path) == pytest.approx(TURN)
    assert matched(scan, np.insert(TURN, [0, 5, 5, 12], np.nan), tmp_path) == pytest.approx(TURN)
    with pytest.raises(ValueError, match="line 6 "):
        matched(scan, np.where(np.arange(12) == 5, np.nan, TURN), tmp_path)
    rows = [f"flat{k}.tif,{7 * k}" for k in range(4)] + [f"p{k}.tif,{angle}" for k, angle in enumerate(TURN)]
    assert matched(scan, ["file,angle", *sorted(rows)], tmp_path) == pytest.approx(TURN)


def test_references_of_the_same_names_in_other_folders(tmp_path):
    frames("scan/tomo/i{}.tif", [FRAME] * 12, tmp_path)
    frames("scan/flats/i{}.tif", [FRAME] * 2, tmp_path)
    assert matched(tmp_path / "scan", np.r_[0, 0, TURN], tmp_path) == pytest.approx(TURN)
    rows = ["flats\\i0.tif,0", "flats\\i1.tif,0", *(f"tomo\\i{k}.tif,{angle}" for k, angle in enumerate(TURN))]
    assert matched(tmp_path / "scan", ["file,angle", *sorted(rows)], tmp_path) == pytest.approx(TURN)


def test_a_table_on_its_side(tmp_path):
    lines = [",".join(map(str, line)) for line in (["frame", *range(12)[::-1]], ["angle", *TURN[::-1]])]
    assert matched(tg.Scan(projections=np.array([FRAME] * 12)), lines, tmp_path) == pytest.approx(TURN)


def test_a_list_that_turns_through_the_references_is_refused(tmp_path):
    scan = tg.Scan(projections=np.array([FRAME] * 12), darks=FRAME[None], flats=FRAME[None])
    with pytest.raises(ValueError, match="where the 2 flats and darks lie"):
        matched(scan, np.linspace(0, 180, 14), tmp_path)


def test_references_in_nexus_and_in_a_file_s_own_list(tmp_path):
    assert matched(nxtomo(tmp_path / "a.nx"), np.r_[-4, -2, DEGREES], tmp_path) == pytest.approx(DEGREES)
    assert miss(tg.reconstruct(exchange(tmp_path / "a.h5", theta=np.r_[0, 0, DEGREES]))) < 0.02


def test_a_list_that_is_far_too_long_is_not_parsed_or_sorted(tmp_path, monkeypatch):
    frames("scan/p{}.tif", [FRAME] * 12, tmp_path)
    monkeypatch.setattr(angle_lists.AngleList, "order", None)
    with pytest.raises(ValueError, match="12 views, but there are 5000 angles"):
        matched(tmp_path / "scan", ["frame,angle", *(f"{k},{k / 7}" for k in range(5000))], tmp_path)
    monkeypatch.setattr(tables, "_cells", None)
    for text in "1\n" * 50_000, "1 " * 50_000:
        with pytest.raises(ValueError, match=r"12 views, but .* about 50,000"):
            matched(tmp_path / "scan", text, tmp_path)
    for text in "1\n" * 1_100_000, "1 " * 1_100_000:
        (tmp_path / "a").write_text(text)
        with pytest.raises(ValueError, match="than a scan has frames"):
            read_angles(tmp_path / "a")


def test_a_long_list_serves_a_long_scan(tmp_path, monkeypatch):
    monkeypatch.setattr(angle_lists, "_LONG", 50)
    np.savetxt(path := tmp_path / "a.txt", DEGREES)
    assert np.rad2deg(recipe_of({"angles": path}).as_json()["angles"]) == pytest.approx(DEGREES)
    scan = tg.Scan(projections=Y, logged=True)
    assert tg.calibrate(scan, angles=path, roll=False).geometry.angles == pytest.approx(np.deg2rad(DEGREES))
    tg.reconstruct(scan, angles=path, center=33.2, out=tmp_path / "x.npy")
    path.unlink()
    assert miss(tg.reconstruct(scan, recipe=tmp_path / "x.npy")) < 0.02
