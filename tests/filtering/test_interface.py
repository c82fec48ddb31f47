"""Axes, dtypes, beliefs, tracks and noise as a caller meets them."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal
from torch import nn

import torch_riukf as rk
from tests.references import Linear, check_same, close
from torch_riukf import manifolds

F64 = torch.float64
SO3, SPHERE, EYE = manifolds.SO3(), manifolds.Sphere(2), torch.eye(3)
START = rk.Belief(torch.tensor([1.0, 0, 0, 0]), 0.1 * EYE)


def turn(q, u):
    return SO3.plus(q, u["gyro"] * u["dt"])


def up(q, u):
    return SO3.act(SO3.inverse(q), q.new_tensor([0.0, 0.0, 1.0]))


def attitude(f=turn, h=up, q=1e-6 * EYE, **options):
    return rk.RiUKF(
        rk.RiUKFCell(rk.Process(SO3, f, q), rk.Sensor(SPHERE, h, 1e-2 * EYE[:2, :2])), **options
    )


def data(*leading, dtype=torch.float32):
    generator = torch.Generator().manual_seed(0)
    noise, gyro = torch.randn(2, *leading, 3, generator=generator, dtype=dtype)
    return SPHERE.projx(EYE[2] + 0.1 * noise), {
        "gyro": gyro,
        "dt": torch.full((1,) * (len(leading) + 1), 0.01),
    }


def test_a_batch_equals_its_members_and_a_sequence_its_steps():
    ukf, (ys, us) = attitude(), data(3, 3, 3, dtype=F64)
    track, belief = ukf(START, ys, us), START
    for k in range(3):
        u = {"gyro": us["gyro"][k, 1, 2], "dt": us["dt"][0, 0, 0]}
        belief, innovation = ukf.cell.correct(ukf.cell.predict(belief, u), ys[k, 1, 2], u)
        close(track[k, 1, 2].covariance, belief.covariance, 1e-14)
        close(track.innovation.residual[k, 1, 2], innovation.residual, 1e-14)
    close(track.final[1, 2].mean, belief.mean, 1e-14)


def test_batch_first():
    (ys, us), lengths = data(5, 2, 3, dtype=F64), torch.tensor([[5, 2, 3], [1, 4, 5]])
    expected = attitude().smooth(START, ys, us, lengths)
    moved = {name: u.movedim(0, 2) for name, u in us.items()}
    track = attitude(batch_first=True).smooth(START, ys.movedim(0, 2), moved, lengths=lengths)
    close(track.covariance, expected.covariance.movedim(0, 2), 1e-15)
    close(track.innovation.nis, expected.innovation.nis.movedim(0, 2), 1e-13)
    close(track.final.mean, expected.final.mean, 1e-15)


def test_the_data_decides_the_dtype_and_constants_keep_their_digits():
    model = Linear.random()
    ukf = rk.RiUKF(
        rk.RiUKFCell(
            rk.Process(manifolds.Euclidean(4), None, model.Q),
            rk.Sensor(manifolds.Euclidean(3), lambda x, u: x[..., :3], model.R),
        )
    )
    assert ukf(model.belief(), model.ys.astype("float32")).covariance.dtype == torch.float32
    close(
        ukf(model.belief(), model.ys).mean,
        model._replace(A=np.eye(4), H=np.eye(3, 4)).exact().mean,
        1e-12,
    )
    assert {tensor.dtype for tensor in ukf.to(torch.float32).state_dict().values()} == {
        torch.float32
    }


def test_numpy_input():
    ys, us = data(4, 2)
    arrays = {name: u.numpy() for name, u in us.items()}
    check_same(attitude()(START, ys.numpy(), arrays), attitude()(START, ys, us), 0)


def test_a_network_may_run_in_half_precision_under_autocast():
    net, seen = nn.Linear(3, 3), []

    def f(q, u):
        seen.append(net(u["gyro"]))
        return SO3.plus(q, seen[-1].float() * u["dt"])

    with torch.autocast("cpu", torch.bfloat16):
        track = attitude(f)(START, *data(2))
    assert (seen[0].dtype, track.covariance.dtype) == (torch.bfloat16, torch.float32)


class Net(nn.Linear):
    def forward(self, q, u):
        return SO3.plus(q, super().forward(q))


YS, US = data(5, 2)
MISTAKES = [
    (lambda: attitude(q=torch.eye(4)), r"must be \(\.\.\., 3, 3\), got \(4, 4\)"),
    (lambda: attitude(q=torch.ones(3)), "diag_embed"),
    (lambda: attitude(q=0.1), r"torch.eye\(n\)"),
    (lambda: attitude(nn.Linear(4, 4))(START, YS, US), "must take the arguments"),
    (lambda: attitude(h=None)(START, YS, US), "h=None passes the state"),
    (lambda: attitude().forecast(START, US), "inputs go in us="),
    (lambda: attitude()(START, [[0, 0, 1], None], US), "NaN where one is missing"),
    (lambda: attitude(backend="jit"), "backend must be one of"),
    (lambda: rk.Process(SO3, turn), "needs noise="),
    (lambda: rk.Process(manifolds.SO3, turn, EYE), "manifold"),
    (lambda: rk.Sensor(SO3, None, EYE, gate=9.2), "probability"),
    (lambda: rk.RiUKFCell(attitude().cell.sensor, attitude().cell.process), "must be a Process"),
    (lambda: rk.named_cell("UKF", attitude().cell.process, attitude().cell.sensor), "RiMiAdUKF"),
    (lambda: attitude()(rk.Belief(START.mean, torch.eye(4)), YS, US), "3×3 for a quaternion"),
    (lambda: attitude()(rk.Belief(torch.zeros(3), EYE), YS, US), r"must end in \(4,\)"),
    (lambda: attitude()(rk.Belief(2 * START.mean, EYE), YS, US), "not a point of SO3"),
    (lambda: attitude()(rk.Belief(START.mean, torch.ones(3, 3).tril()), YS, US), "symmetric"),
    (
        lambda: attitude()(rk.Belief(START.mean, scale_tril=torch.ones(3, 3)), YS, US),
        "lower triangular",
    ),
    (lambda: attitude()((START.mean, EYE), YS, US), "expected a Belief"),
    (lambda: attitude(q=2 - EYE)(START, YS, US), "process noise must be positive semidefinite"),
    (lambda: attitude(q=EYE.expand(5, 3, 3))(START, YS, US), "never has a time axis"),
    (lambda: attitude()(START, 9.81 * YS, US), r"ys\[0, 0\] is not a point.*normalise"),
    (lambda: attitude()(START, YS[..., :2], US), r"must end in \(3,\)"),
    (lambda: attitude()(START, YS[0, 0], US), "single point"),
    (lambda: attitude()(START, YS[:0], None), "at least one step"),
    (lambda: attitude()(START, {"up": YS}, US), "must be a tensor"),
    (
        lambda: attitude()(START, YS.transpose(0, 1), US),
        r"us\['gyro'\] must lead with \(T, \*batch\) = \(2, 5\)",
    ),
    (
        lambda: attitude(None)(rk.Belief(START.mean.expand(2, 4), EYE), YS.transpose(0, 1)),
        "batch_first",
    ),
    (lambda: attitude()(START, YS, US, [6, 1]), "from 0 to T = 5"),
    (lambda: attitude()(START, YS, US, keep="none"), "keep must be one of"),
    (lambda: attitude(lambda q, u: q[..., :3])(START, YS, US), r"f must return \(7, 2, 4\)"),
    (lambda: attitude(h=lambda q, u: up(q, u)[0], backend="fused")(START, YS, US), "h must return"),
    (lambda: attitude(lambda q: q)(START, YS, US), r"f must take the arguments \(x, u\)"),
    (lambda: attitude(Net(4, 3))(START, YS.double(), US), r"another dtype.*\.to\(torch.float64\)"),
]


@pytest.mark.parametrize(("call", "message"), MISTAKES)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_an_unknown_sensor_is_refused():
    cell = rk.RiUKFCell(attitude().cell.process, {"up": attitude().cell.sensor})
    with pytest.raises(ValueError, match=r"keys \['down'\], but the sensors are \['up'\]"):
        cell.correct(START, {"down": YS[0]})


def test_a_product_is_missing_by_factor():
    space = manifolds.Product(direction=SPHERE, place=manifolds.Euclidean(2))
    cell = rk.RiUKFCell(rk.Process(space, None, None), rk.Sensor(space, None, torch.eye(4)))
    belief = rk.Belief(torch.tensor([0.0, 0, 1, 0, 0]), torch.eye(4))
    after, innovation = cell(belief, torch.tensor([1.0, math.nan, 0, math.nan, 4]))
    assert innovation.measured.tolist() == [False, False, False, True]
    close(after.mean, [0, 0, 1, 0, 2], 1e-6)


def test_belief_density_samples_and_factor():
    lower = torch.tensor([[0.2, 0, 0], [0.1, 0.1, 0], [0, -0.1, 0.3]], dtype=F64)
    belief = rk.Belief(SO3.exp(lower[2]), scale_tril=lower, manifold=SO3)
    assert belief.scale_tril is lower
    assert belief.to(torch.float32).detach().scale_tril.equal(lower.float())
    points = belief.sample(20_000, torch.Generator().manual_seed(0))
    errors = SO3.minus(points, belief.mean)
    close(errors.T.cov(), lower @ lower.T, 3e-3)
    close(belief.log_prob(points), multivariate_normal(cov=lower @ lower.T).logpdf(errors), 1e-11)
    close(belief.std, lower.norm(dim=-1), 1e-15)
    with pytest.raises(ValueError, match="manifold="):
        START.sample()


def test_what_a_track_keeps():
    ukf = attitude()
    full, means, final = (ukf(START, YS, US, keep=keep) for keep in ("all", "means", "final"))
    assert torch.equal(means.mean, full.mean)
    assert torch.equal(final.final.covariance, full.covariance[-1])
    with pytest.raises(AttributeError, match="keep='beliefs'"):
        means.covariance  # noqa: B018
    ukf.cell.sensor.noise = EYE[:2, :2]
    assert full.innovation.nis.shape == (5, 2)
    with pytest.raises(RuntimeError, match="changed since"):
        means.innovation  # noqa: B018


def test_noise_is_the_cells_to_learn_and_to_reassign():
    cell = attitude(Net(4, 3), q=nn.Parameter(EYE.clone())).cell
    assert [name for name, _ in cell.named_parameters()] == [
        "process.noise_covariance",
        "process.f.weight",
        "process.f.bias",
    ]
    cell.process.noise = nn.Linear(1, 1, bias=False)
    assert "process.noise_covariance" not in cell.state_dict()
    assert "process.noise_function.weight" in cell.state_dict()


def test_noise_on_a_manifold_of_its_own():
    eye, bias = EYE.double(), SO3.exp(torch.tensor([0.3, -0.2, 0.5], dtype=F64))
    noise = rk.Noise(0.01 * eye * eye.new_tensor([1, 2, 3]), mean=bias, manifold=SO3)
    cell = attitude().cell
    cell.process = rk.Process(SO3, lambda q, u, w: SO3.compose(q, w), noise, additive=False)
    predicted = cell.predict(rk.Belief(bias, 0 * eye))
    close(predicted.mean, SO3.compose(bias, bias), 1e-14)
    close(predicted.covariance, noise.covariance, 1e-14)


def test_additive_noise_as_a_point_is_its_logarithm():
    start, point = SPHERE.projx(torch.tensor([[1.0, 2, 3], [1, 1, 4]], dtype=F64))
    covariance = torch.tensor([[0.02, 0.01], [0.01, 0.03]], dtype=F64)
    beliefs = [
        rk.RiUKFCell(rk.Process(SPHERE, None, noise), rk.Sensor(SPHERE, None, covariance)).predict(
            rk.Belief(start, covariance)
        )
        for noise in (
            rk.Noise(covariance, point, SPHERE),
            rk.Noise(covariance, SPHERE.minus(point, start)),
        )
    ]
    close(beliefs[0].mean, point, 1e-14)
    close(beliefs[0].covariance, beliefs[1].covariance, 1e-15)


def test_ambient_noise_on_a_quaternion_is_doubled_into_a_rotation_vector():
    belief = rk.Belief(SO3.exp(EYE[0]), 0 * EYE)
    predicted = attitude(None, q=rk.Noise(0.01 * torch.eye(4), ambient=True)).cell.predict(belief)
    close(predicted.covariance, 0.04 * EYE, 1e-7)


def test_noise_per_filter():
    scales = torch.tensor([1.0, 2.0])[:, None, None]
    close(attitude(None, q=scales * EYE).cell.predict(START).covariance, (scales + 0.1) * EYE, 1e-6)


@pytest.mark.parametrize("dt", [0.01, torch.tensor(0.01)])
def test_a_number_is_an_input_of_size_one_for_all(dt):
    check_same(attitude()(START, YS, {**US, "dt": dt}), attitude()(START, YS, US), 0)
    assert attitude().cell.predict(START, {"gyro": EYE[0], "dt": 0.01}).mean.dtype == torch.float32


def test_a_models_own_error_comes_with_the_shapes_that_it_got():
    with pytest.raises(RuntimeError) as caught:
        attitude()(START, YS, {**US, "dt": torch.ones(5, 1)})
    assert "x (7, 2, 4), u['gyro'] (7, 2, 3), u['dt'] (7, 2)" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    ("f", "us", "advice"),
    [(turn, None, "no inputs given"), (lambda q, u: q if q[..., 0] > 0 else -q, US, "torch.where")],
)
def test_a_models_own_error_comes_with_advice(f, us, advice):
    with pytest.raises((TypeError, RuntimeError), match=advice):
        attitude(f)(START, YS, us)


def test_masked_entries_are_missing():
    model = Linear.random()
    masked = np.ma.masked_greater(model.ys.copy(), 1)
    model.ys[masked.mask] = np.nan
    close(rk.RiUKF(model.cell())(model.belief(), masked).mean, model.exact().mean, 1e-10)


def test_beliefs_of_matrices_and_singular_factors():
    assert rk.Belief(torch.eye(2), EYE).batch_shape == ()
    assert rk.Belief(torch.zeros(3, 3, 2), torch.eye(2).expand(3, 2, 2)).batch_shape == (3, 3)
    singular = rk.Belief([0.0, 0.0], scale_tril=[[0.0, 0.0], [1.0, 0.0]])
    close(singular.log_prob([0.0, 3.0]), multivariate_normal().logpdf(3), 1e-14)
