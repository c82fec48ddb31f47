import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from torch_riukf import learning
from train import kitti
from train.data.kitti import EARTH_RATE, GRAVITY, read_kitti


def circle(path, seconds=30, rate=0.1, speed=10.0, **changes):
    """Write the exact record of a car that drives in a circle."""
    t = np.arange(100 * seconds + 1) / 100
    turn = Rotation.from_euler("z", rate * t[:, None])
    velocity = turn.apply([speed, 0, 0])
    coriolis = turn.inv().apply(2 * np.cross(EARTH_RATE, velocity))
    arrays = {
        "t": t,
        "gyro": np.array([0, 0, rate]) + turn.inv().apply(EARTH_RATE),
        "accel": np.array([0, speed * rate, GRAVITY]) + coriolis,
        "quaternion": turn.as_quat(scalar_first=True),
        "velocity": velocity,
        "position": turn.apply([0, -speed / rate, 0]),
    }
    path.parent.mkdir(exist_ok=True)
    rows = changes.pop("rows", slice(None))
    kept = {key: value[rows] for key, value in arrays.items()} | changes
    np.savez(path, **{key: value for key, value in kept.items() if value is not None})
    return path


def test_early_samples_are_put_back_and_a_gap_is_marked(tmp_path):
    rows = np.r_[0:12, 18, 12:18, 19:100, 250:400]
    time = np.arange(400)[rows] / 100
    drive = read_kitti(circle(tmp_path / "a.npz", rows=rows, gyro=np.outer(time, [1, 2, 3])))
    np.testing.assert_allclose(drive.samples[2, :, 2], 3 * np.linspace(0.1, 0.2, 11))
    np.testing.assert_allclose(drive.dt[:, 0], np.diff(time[::10], prepend=0))
    np.testing.assert_allclose(drive.gap[:, 0], 1.5 * (np.arange(25) == 10))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"accel": None}, r"lacks the arrays \['accel'\]"),
        ({"gyro": np.zeros((5, 3))}, r"gyro in .* must be \(3001, 3\)"),
        ({"position": np.full((3001, 3), np.nan)}, "position in .* finite"),
        ({"t": 10.0 * np.arange(3001)}, "in seconds, at 100 Hz"),
    ],
)
def test_a_bad_record_is_refused(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        read_kitti(circle(tmp_path / "a.npz", **change))


def test_a_file_that_is_cut_off_is_named(tmp_path):
    path = circle(tmp_path / "a.npz")
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match=r"a\.npz is not an \.npz file, or it is cut off"):
        read_kitti(path)


def test_the_encoder_looks_only_at_the_past():
    encoder, samples = kitti.Encoder(4), torch.randn(40, 1, 11, 6)
    torch.nn.init.normal_(encoder.network[-1].weight)
    us = {"dt": torch.full((40, 1, 1), 0.1)}
    whole, early = (encoder(samples[:n], {"dt": us["dt"][:n]})[1]["slip"] for n in (40, 25))
    torch.testing.assert_close(whole[:25], early)
    assert whole.std() > 0


def test_the_untrained_filter_follows_an_exact_circle(tmp_path):
    drive = read_kitti(circle(tmp_path / "a.npz", seconds=12))
    batch = learning.collate([kitti.stretch(drive, 5)])
    with torch.no_grad():
        drift = kitti.drift(kitti.model(0, backend="eager").double()(batch), batch)
    assert drift[:10, 0, 0].max() < 0.05  # percent


def test_the_experiment_scores_the_sequences_that_it_does_not_train_on(experiment, tmp_path):
    for name, rate in (("00", 0.1), ("03", -0.05), ("10", 0.2)):
        circle(tmp_path / "kitti" / f"{name}.npz", seconds=11, rate=rate)
    with pytest.raises(ValueError, match=r"some of the sequences \['00', '03', '10'\]"):
        experiment("kitti", f"data={tmp_path}")
    windows = kitti.dataset(str(tmp_path), [3, "10"], window=110, stride=100)["train"]
    assert [w.ys[5, 0, 2].item() for w in windows] == pytest.approx([0.1], abs=1e-4)
    keys = "test=[3,10]", "dataset.window=110", "trainer.max_epochs=1", "backend=eager"
    table = experiment("kitti", f"data={tmp_path}", *keys).table
    assert table["sequence"].tolist() == ["03", "10", "mean"]
    assert table[["network (%)", "constant noise (%)"]].lt(1).all(axis=None)
