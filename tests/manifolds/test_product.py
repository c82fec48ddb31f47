"""Packing, and what a product decides factor by factor."""

import math

import geoopt
import pytest
import torch

from torch_riukf import manifolds as m

STATE = m.Product(attitude=m.SO3(), values=m.Euclidean(2), shape=m.SPD(2))


def test_pack_broadcasts_and_unpack_undoes_it():
    q, values, shape = m.SO3().random(5, 4), torch.tensor([1.0, 2.0]), torch.eye(2)
    x = STATE.pack(shape=shape, attitude=q, values=values)
    assert x[3].tolist() == [*q[3].tolist(), 1, 2, 1, 0, 0, 1]
    assert torch.equal(STATE.pack(q, values, shape=shape), x)
    parts = STATE.unpack(x)
    assert list(parts) == ["attitude", "values", "shape"]
    assert torch.equal(parts["shape"], shape.expand(5, 2, 2))
    assert STATE.unpack_coordinates(torch.arange(8))["values"].tolist() == [3, 4]


def test_missing_data_is_per_factor_and_per_euclidean_component():
    y, fallback = STATE.random().clone(), STATE.origin()
    y[[1, 4]] = math.nan
    filled, measured = STATE.fill_missing(y, fallback)
    assert measured.tolist() == [False] * 4 + [True] * 4
    assert torch.equal(filled, torch.cat([fallback[:5], y[5:]]))


def test_only_a_product_of_flat_factors_is_flat():
    assert m.Product(a=m.Euclidean(1), b=m.Product(c=(geoopt.Euclidean(), 2))).flat
    assert not m.Product(a=m.Euclidean(1), b=m.Circle()).flat


def test_only_a_compact_factor_overshoots():
    c = torch.tensor([[0, 0, 3.2, 0, 0, 0, 0, 0], [0, 0, 3.1, 9, 9, 9, 9, 9]])
    assert STATE.overshoots(STATE.origin(), c).tolist() == [True, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (m.Product, "at least one factor"),
        (lambda: m.Product(up=geoopt.Sphere()), r"up=\(manifold, shape\)"),
        (lambda: m.Product(q=m.SO3), "call it"),
        (lambda: STATE.pack(attitude=torch.ones(4)), "each of"),
        (lambda: STATE.pack(torch.ones(3), torch.ones(3), torch.eye(2)), "`attitude`"),
        (lambda: STATE.unpack(torch.ones(8)), r"shape \(10,\)"),
        (lambda: STATE.unpack_coordinates(torch.ones(10)), r"\(\.\.\., 8\)"),
    ],
)
def test_bad_arguments_raise_clear_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()
