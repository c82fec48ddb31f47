"""`riukf attitude` and `riukf demo`, from the files that they read to those that they write."""

import os
import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from typer.testing import CliRunner

import torch_riukf as rk
from torch_riukf.cli.app import app
from torch_riukf.cli.attitude import pipeline, simulation
from torch_riukf.io import Recording, write_imu
from torch_riukf.models import AttitudeFilter, AttitudeNoise

BROAD = sorted(Path(os.environ.get("RIUKF_DATA", "nowhere"), "broad").glob("*.mat"))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def log():
    whole, rows = simulation.hand_held(), slice(0, 2400, 2)
    fields = (whole.time, whole.gyro, whole.accelerometer, whole.magnetometer, whole.truth)
    return Recording(*[field[rows] for field in fields])


def riukf(*words, code=0):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def table(path):
    return np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2)


def scores(output, name):
    return [float(x) for x in re.search(rf"{name} +(\S+)° +(\S+)° +(\S+)°", output).groups()]


def files():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def test_demo_scores_what_it_writes():
    output = riukf("demo", "-o", "out.csv", "--plot", "out.png").stdout
    assert "on the fused back end" in output
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    ours, true = (
        Rotation.from_quat(q, scalar_first=True)
        for q in (table("out.csv")[:, 1:5], simulation.hand_held().truth)
    )
    total = np.degrees(np.sqrt(np.mean((ours * true.inv()).magnitude() ** 2)))
    assert scores(output, "demo")[0] == pytest.approx(total, abs=0.005)
    assert scores(riukf("demo", "--smooth").stdout, "demo")[0] < total < 1.5


@pytest.mark.parametrize("smooth", [False, True])
def test_several_logs_equal_the_model_on_each(log, smooth):
    bare = Recording(log.time[:500], log.gyro[:500], log.accelerometer[:500])
    write_imu("bare [$1].txt", bare)
    write_imu("full.csv", log)
    words = ["bare [$1].txt", "full.csv", "-o", "new/out", "--plot", "new/out/all.png"]
    output = riukf("attitude", *words, *["--smooth"] * smooth).stdout
    assert "bare [$1].txt: 500 samples" in output
    assert output.count("no magnetometer") == 1
    for name, each in (("bare [$1]", bare), ("full", log)):
        [estimate] = AttitudeFilter(backend="fused").run([each], smooth=smooth)
        written = table(f"new/out/{name}.csv")
        assert_allclose(written[:, :5], np.c_[each.time, estimate.quaternion], atol=1e-9)
        assert_allclose(written[:, 5:8], estimate.std, rtol=1e-6)
    assert Path("new/out/full.csv").read_text().startswith("time,qw,qx,qy,qz,")


def test_one_log_goes_to_a_folder_or_to_stdout(log):
    write_imu("walk.csv", log)
    riukf("attitude", "walk.csv", "-o", "out/")
    result = riukf("attitude", "walk.csv", "-o", "-")
    assert result.stdout == Path("out/walk.csv").read_text()
    assert "fused" in result.stderr


def test_a_single_sample():
    Path("one.csv").write_text("t (s),gx (rad/s),gy (rad/s),gz (rad/s),ax,ay,az\n0,0,0,0,0,9.8,0\n")
    riukf("attitude", "one.csv", "-o", "out.csv", "--plot", "out.png", "--smooth")
    assert_allclose(table("out.csv")[0, 1:5], [0.5**0.5, 0.5**0.5, 0, 0], atol=1e-9)


def text(log, header, *, clock="{:.2f}", ticks=1, degrees=False, order=slice(None)):
    gyro = np.degrees(log.gyro) if degrees else log.gyro
    values = np.c_[gyro, log.accelerometer / (9.80665 if degrees else 1), log.magnetometer]
    stamps = [clock(t) if callable(clock) else clock.format(t * ticks) for t in log.time]
    rows = [[s, *(f"{x:.12f}" for x in row)] for s, row in zip(stamps, values, strict=True)]
    return "".join(",".join(row[order]) + "\n" for row in [header.split(","), *rows])


def names(*patterns):
    return "".join("," + pattern.format(axis) for pattern in patterns for axis in "xyz")


def date(seconds):
    return (datetime(2024, 5, 3, 23, 59, 55, tzinfo=UTC) + timedelta(seconds=seconds)).isoformat()


PLAIN = "time" + names("g{}", "a{}", "m{}")
XIO = "Time (s)" + names("Gyroscope {} (deg/s)", "Accelerometer {} (g)", "Magnetometer {} (µT)")
EUROC = "#timestamp [ns]" + names("w_RS_S_{} [rad s^-1]", "a_RS_S_{} [m s^-2]", "mag_{}")
ROS = "%time" + names("field.angular_velocity.{}", "field.linear_acceleration.{}", "mag_{}")
FORMS = {
    "tabs": lambda log: text(log, PLAIN).replace(",", "\t").replace("nan", ""),
    "spaces": lambda log: text(log, PLAIN).replace(",", " "),
    "decimal commas": lambda log: text(log, PLAIN).replace(",", ";").replace(".", ","),
    "BOM": lambda log: text(log, PLAIN).encode("utf-8-sig"),
    "UTF-16": lambda log: text(log, XIO, degrees=True).encode("utf-16"),
    "code page": lambda log: text(log, XIO, degrees=True).encode("cp1252"),
    "title, comment, blanks": lambda log: "Walk\n# 1\n" + text(log, PLAIN).replace("\n", "\n\n"),
    "reversed upper case": lambda log: text(log, PLAIN.upper(), order=slice(None, None, -1)),
    "unlabelled degrees": lambda log: text(log, PLAIN, degrees=True),
    "ms": lambda log: text(log, PLAIN, clock="{:.0f}", ticks=1e3),
    "µs": lambda log: text(log, "time_us" + PLAIN[4:], clock="{:.0f}", ticks=1e6),
    "EuRoC": lambda log: text(log, EUROC, clock="1403636{:012.0f}", ticks=1e9),
    "ROS": lambda log: text(log, ROS, clock="1403636{:012.0f}", ticks=1e9),
    "dates": lambda log: text(log, PLAIN, clock=date),
}


def flawed(log):
    """With a gap, a repeated stamp, a slower magnetometer and an empty cell."""
    rows = np.r_[:600, 599:800, 1000:1200]
    copy = Recording(*[x[rows] for x in (log.time, log.gyro, log.accelerometer, log.magnetometer)])
    copy.magnetometer[np.arange(len(rows)) % 4 > 0] = copy.accelerometer[300, 1] = np.nan
    return copy


@pytest.mark.parametrize("spoil", [replace, flawed])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_orientations(form, spoil, log):
    log = spoil(log)
    content = FORMS[form](log)
    Path("log.txt").write_bytes(content if isinstance(content, bytes) else content.encode())
    riukf("attitude", "log.txt", "-o", "out.csv")
    [expected] = AttitudeFilter(backend="fused").run([log])
    assert_allclose(table("out.csv")[:, 1:5], expected.quaternion, rtol=0, atol=1e-8)


def test_mat_files_and_flags_give_the_same_orientations(log):
    sensors = {"imu_gyr": log.gyro, "imu_acc": log.accelerometer, "imu_mag": log.magnetometer}
    scipy.io.savemat("log.mat", sensors | {"sampling_rate": 100.0})
    Path("log.csv").write_text(text(log, "", degrees=True).lstrip())
    flags = ["--columns=-" + PLAIN[4:], "--rate=100", "--gyro-unit=deg/s", "--accel-unit=g"]
    [expected] = AttitudeFilter(backend="fused").run([log])
    for words in (["log.mat"], ["log.csv", *flags]):
        riukf("attitude", *words, "-o", "out.csv")
        assert_allclose(table("out.csv")[:, 1:5], expected.quaternion, rtol=0, atol=1e-8)


def test_own_noise(log):
    write_imu("log.csv", log)
    AttitudeNoise(tilt_floor=0.5).save("mine.json")
    riukf("attitude", "log.csv", "-o", "out.csv", "--noise", "mine.json")
    assert_allclose(table("out.csv")[-1, 5:7], 0.5, atol=1e-3)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("missing.csv -o old.csv", "missing.csv: cannot be read"),
        ("a.csv junk.csv -o new/out --plot p.png", "junk.csv: "),
        ("a.csv -o a.csv", "would overwrite the input a.csv"),
        ("a.csv -o link.csv", "would overwrite the input a.csv"),
        ("a.csv junk.csv -o .", "would overwrite the input a.csv"),
        ("a.csv sub/A.txt -o out", "would both be written"),
        ("a.csv junk.csv -o out.csv", "must name a folder"),
        ("a.csv -o p.png --plot p.png", "would overwrite the output"),
        ("a.csv --plot old.csv", "must end in .png"),
        ("junk.csv -o nowhere/out.csv", "there is no folder"),
        ("a.csv -o old.csv --plot nowhere/p.png", "there is no folder"),
        ("a.csv -o old.csv --noise junk.csv", "junk.csv: is not JSON"),
        ("a.csv --noise missing.json", "missing.json: cannot be read"),
        ("a.csv --gyro-unit furlongs", "--gyro-unit"),
    ],
)
def test_refuses_in_one_line_and_changes_no_file(words, message, log):
    write_imu("a.csv", log)
    Path("junk.csv").write_text("not a log\n")
    Path("old.csv").write_text("precious\n")
    Path("link.csv").symlink_to("a.csv")
    before = files()
    [line] = riukf("attitude", *words.split(), code=1).output.splitlines()
    assert message in line
    assert files() == before


def test_an_interrupted_table_is_not_left(log, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    write_imu("a.csv", log)
    before = files()
    monkeypatch.setattr(pipeline.AttitudeWriter, "write", interrupt)
    riukf("attitude", "a.csv", "-o", "out/", code=130)
    assert files() == before


def test_falls_back_to_eager_only_by_default(log, monkeypatch):
    def unfused(noise, backend, **options):
        if backend == "fused":
            raise rk.LoweringError("no code generator")
        return AttitudeFilter(noise, backend, **options)

    write_imu("a.csv", Recording(log.time[:9], log.gyro[:9], log.accelerometer[:9]))
    monkeypatch.setattr(pipeline, "AttitudeFilter", unfused)
    output = riukf("attitude", "a.csv").stdout
    assert "on the eager back end" in output
    assert "no code generator" in output
    assert "no code generator" in riukf("attitude", "a.csv", "--backend=fused", code=1).stderr


def test_a_status_bit_is_described_in_words(log):
    write_imu("a.csv", log)
    AttitudeNoise(gyro=100).save("wild.json")
    output = riukf("attitude", "a.csv", "--noise", "wild.json", "-o", "out.csv").stdout
    wide = np.count_nonzero(table("out.csv")[:, 8].astype(int) & rk.Status.WIDE_SPREAD)
    assert f"warning: the tilt was all but unknown at {wide:,} of the samples" in output


@pytest.mark.parametrize("given", ["walk", "walk/acc.csv", "walk/gyro.csv walk/acc.csv"])
def test_a_file_for_each_sensor_is_one_log(given, log):
    Path("walk").mkdir()
    for name, values in (("gyro", log.gyro), ("acc", log.accelerometer)):
        np.savetxt(f"walk/{name}.csv", np.c_[log.time, values], header="t x y z")
    riukf("attitude", *given.split(), "-o", "walk/out.csv")
    [expected] = AttitudeFilter(backend="fused").run([replace(log, magnetometer=None)])
    assert_allclose(table("walk/out.csv")[:, 1:5], expected.quaternion, rtol=0, atol=1e-8)
    refusal = riukf("attitude", *given.split(), "-o", "walk/gyro.csv", code=1).output
    assert "would overwrite the input" in refusal


def test_wrong_axes_are_reported_and_a_flag_mends_them(log):
    write_imu("a.csv", replace(log, magnetometer=log.magnetometer * [-1, -1, 1]))
    output = riukf("attitude", "a.csv", "-o", "out.csv").stdout
    assert "  warning: the magnetic field does not turn with the gyro; --mag-axes -x,-y,z" in output
    assert "  warning: the magnetometer's axes or signs disagree" in output
    assert_allclose(table("out.csv")[:, 7], np.pi / 3**0.5, rtol=1e-6)
    output = riukf("attitude", "a.csv", "--mag-axes", "-x,-y,z").stdout
    assert "warning" not in output
    assert scores(output, " a")[0] < 1.5


@pytest.mark.skipif(not BROAD, reason="needs BROAD in RIUKF_DATA")
def test_accuracy_on_broad():
    output = riukf("attitude", *BROAD).stdout
    assert "on the fused back end" in output
    total, _, inclination = scores(output, "mean")
    assert total <= 3.0
    assert inclination <= 1.0
    smoothed = scores(riukf("attitude", *BROAD, "--smooth").stdout, "mean")
    assert smoothed[0] < total
    assert smoothed[2] < inclination
