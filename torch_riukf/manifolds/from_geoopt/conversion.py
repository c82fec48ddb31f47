"""The choice of this package's manifold for each geoopt manifold.

A "stock" manifold is one that geoopt ships. A product converts its factors, and a conversion may
give a product. To avoid an import cycle, the functions here take `make_product` as an argument, and
do not import `Product`.
"""

import contextlib
import math
import warnings
from collections.abc import Callable

import geoopt
import torch

from torch_riukf._core.torch_internals import untraced
from torch_riukf.manifolds.base import Manifold
from torch_riukf.manifolds.euclidean import Euclidean
from torch_riukf.manifolds.from_geoopt.derived import Derived
from torch_riukf.manifolds.from_geoopt.stock import (
    StockLorentz,
    StockScaled,
    StockStereographic,
    StockSubsphere,
    Wrapped,
)
from torch_riukf.manifolds.spd import SPD
from torch_riukf.manifolds.sphere import Sphere
from torch_riukf.manifolds.stiefel import Stiefel

_MakeProduct = Callable[[list[Manifold]], Manifold]

# The maps that fix a geometry, with the number of tensors that each takes.
_REQUIRED_MAPS = {"expmap": 2, "logmap": 2, "inner": 3, "proju": 2}
_STOCK_CLASSES = (
    geoopt.Euclidean,
    geoopt.Sphere,
    geoopt.SymmetricPositiveDefinite,
    geoopt.Lorentz,
    geoopt.Stereographic,
    geoopt.Stiefel,
    geoopt.ProductManifold,
    geoopt.Scaled,
)


def point_ndim(manifold: geoopt.Manifold) -> int:
    """Return the number of trailing axes that make one point."""
    return max(manifold.ndim, 1)


def check_usable(manifold: geoopt.Manifold) -> None:
    """Raise a ValueError that names what `manifold` lacks, if a filter cannot run on it."""
    if not isinstance(manifold, geoopt.Manifold):
        hint = " (a class: call it)" if isinstance(manifold, type) else ""
        raise ValueError(f"expected a manifold such as manifolds.SO3(), got {manifold!r}{hint}")
    name = type(manifold).__name__
    if isinstance(manifold, Manifold):
        if missing := [key for key in ("dim", "point_shape") if not hasattr(manifold, key)]:
            raise ValueError(f"{name} must set {' and '.join(missing)}")
    elif _is_stock(manifold):
        _check_stock(manifold)
    elif not isinstance(manifold.ndim, int):
        raise ValueError(f"{name} must set ndim, the number of axes of one point")
    elif missing := _missing_maps(manifold):
        raise ValueError(
            f"a filter cannot run on {name}, which has no {' and no '.join(missing)}; "
            f"it needs {', '.join(_REQUIRED_MAPS)}"
        )


def convert(
    manifold: geoopt.Manifold, shape: tuple[int, ...], make_product: _MakeProduct
) -> Manifold:
    """Convert `manifold` to a `Manifold` of this package, for points of the given shape."""
    if isinstance(manifold, Manifold):
        if shape != manifold.point_shape:
            raise ValueError(f"points of {manifold} have shape {manifold.point_shape}, got {shape}")
        return manifold
    with untraced():
        check_usable(manifold)
        return _adapt(manifold, shape, make_product)


def _adapt(
    manifold: geoopt.Manifold, shape: tuple[int, ...], make_product: _MakeProduct
) -> Manifold:
    """Check that `shape` fits a geoopt manifold, and build the `Manifold` for it."""
    name, ndim = type(manifold).__name__, point_ndim(manifold)
    fits, reason = manifold.check_point(torch.empty(shape, device="meta"), explain=True)
    if not fits or len(shape) < ndim:
        raise ValueError(f"points of {name} cannot have shape {shape}: {reason or 'too few axes'}")
    stock = _is_stock(manifold)
    if stock and isinstance(manifold, geoopt.Euclidean):
        return _reshaped(Euclidean(math.prod(shape)), shape)
    if len(shape) > ndim:
        return _reshaped(
            make_product(
                [_adapt(manifold, shape[-ndim:], make_product)] * math.prod(shape[:-ndim])
            ),
            shape,
        )
    if stock:
        return _adapt_stock(manifold, shape, make_product)
    return Derived(manifold, shape)


def _adapt_stock(
    stock: geoopt.Manifold, shape: tuple[int, ...], make_product: _MakeProduct
) -> Manifold:
    """Build the `Manifold` that has the geometry of one of geoopt's own classes."""
    size = shape[-1]
    if isinstance(stock, geoopt.Scaled):
        return StockScaled(stock, convert(stock.base, shape, make_product))
    if isinstance(stock, geoopt.ProductManifold):
        pairs = zip(stock.manifolds, stock.shapes, strict=True)
        return make_product(
            [convert(part, tuple(part_shape) or (1,), make_product) for part, part_shape in pairs]
        )
    if isinstance(stock, geoopt.Sphere):
        if stock.projector is None:
            return Sphere(size - 1)
        return StockSubsphere(stock, round(stock.projector.trace().item()))
    if isinstance(stock, geoopt.Lorentz):
        return StockLorentz(stock, size - 1)
    if isinstance(stock, geoopt.Stereographic):
        return StockStereographic(stock, size)
    if isinstance(stock, geoopt.Stiefel):
        canonical = isinstance(stock, geoopt.CanonicalStiefel)
        return Stiefel(shape[0], size, "canonical" if canonical else "euclidean")
    if shape[0] != size:
        raise ValueError(f"points of {type(stock).__name__} are square, got shape {shape}")
    # The Stein divergence is, at short range, a multiple of the affine-invariant distance.
    return SPD(size, "log-euclidean" if stock.default_metric.name == "LEM" else "affine-invariant")


def _reshaped(manifold: Manifold, shape: tuple[int, ...]) -> Manifold:
    return manifold if manifold.point_shape == shape else Wrapped(manifold, shape)


def known_shape(manifold: geoopt.Manifold) -> tuple[int, ...] | None:
    """Return the shape of a point, or None if `manifold` does not fix it."""
    if isinstance(manifold, geoopt.ProductManifold):
        return (int(manifold.n_elements),)
    if isinstance(manifold, geoopt.Scaled):
        return known_shape(manifold.base)
    if isinstance(manifold, geoopt.Sphere) and manifold.projector is not None:
        return (manifold.projector.shape[-1],)
    return getattr(manifold, "point_shape", None)


def _is_stock(manifold: geoopt.Manifold) -> bool:
    """Test whether `manifold` is of a class that geoopt ships, with no map overridden."""
    owners = [next(c for c in type(manifold).__mro__ if key in vars(c)) for key in _REQUIRED_MAPS]
    return isinstance(manifold, _STOCK_CLASSES) and all(
        c.__module__.startswith("geoopt.") for c in owners
    )


def _check_stock(stock: geoopt.Manifold) -> None:
    """Raise a ValueError if a part is unusable, or a parameter differs across the batch."""
    if isinstance(stock, geoopt.ProductManifold):
        for part in stock.manifolds:
            check_usable(part)
    elif isinstance(stock, geoopt.Scaled):
        check_usable(stock.base)
    for key, ndim in (("k", 0), ("scale", 0), ("projector", 2)):
        value = getattr(stock, key, None)
        if isinstance(value, torch.Tensor) and math.prod(value.shape[: value.ndim - ndim]) != 1:
            raise ValueError(
                f"{type(stock).__name__} must have one {key} for the whole batch, "
                f"got shape {tuple(value.shape)}"
            )


def _missing_maps(manifold: geoopt.Manifold) -> list[str]:
    """List the required maps that are only stubs.

    Each map is called to find out. An error other than `NotImplementedError` counts as implemented.
    """
    missing = []
    probe = torch.full((2,) * point_ndim(manifold), 0.5)
    for key, count in _REQUIRED_MAPS.items():
        with contextlib.suppress(Exception), warnings.catch_warnings(), torch.no_grad():
            warnings.simplefilter("ignore")
            method, result = getattr(manifold, key), None
            with contextlib.suppress(NotImplementedError):
                result = (
                    method(*(probe.clone() for _ in range(count))) if callable(method) else None
                )
            if result is None or result is NotImplemented:
                missing.append(key)
    if isinstance(manifold, geoopt.BirkhoffPolytope) and "logmap" in missing:
        missing.insert(0, "true expmap")
    return missing
