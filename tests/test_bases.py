import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, optimize

import torch_fbsde as fb
from tests.references import randn
from torch_fbsde._algebra.linalg import minimise_quadratic
from torch_fbsde._core.random import sobol, stream
from torch_fbsde._native import Loop
from torch_fbsde.bases.assemble import assemble
from torch_fbsde.bases.base import Row

BASES = {
    "linear": fb.Chebyshev(1),
    "quadratic": fb.Chebyshev(2),
    "quintic": fb.Chebyshev(5),
    "tensor": fb.Chebyshev(3, tensor=True),
    "bounded": fb.Chebyshev(3, bounded=True),
    "radial": fb.Radial(12),
    "fourier": fb.Fourier(6),
    "mlp": fb.MLP(7, [5, 6]),
    "shallow": fb.MLP(7, []),
    "spline": fb.Spline(6),
    "concat": fb.Concat(fb.Spline(5), fb.Radial(4), torch.nn.Tanh()),
}


@pytest.mark.parametrize("name", BASES)
@pytest.mark.parametrize("dim, periodic", [(1, ()), (3, ()), (3, (0, 2))])
def test_derivatives_match_autograd(name, dim, periodic):
    basis = assemble(BASES[name], sobol(256, dim), stream(0), periodic)
    z, coefficients = 0.6 * randn(2, 3, dim), randn(basis.size)

    def function(point):
        return basis(point) @ coefficients

    value, gradient, hessian = basis.jet(z, Row(coefficients[None], 0))
    hessian = hessian.expand(2, 3, dim, dim)
    torch.testing.assert_close(value, function(z))
    for index in np.ndindex(2, 3):
        torch.testing.assert_close(
            gradient[index], torch.autograd.functional.jacobian(function, z[index])
        )
        torch.testing.assert_close(
            hessian[index], torch.autograd.functional.hessian(function, z[index])
        )


def test_chebyshev_matches_numpy():
    z = sobol(20, 2)
    expected = np.polynomial.chebyshev.chebvander2d(*z.T.numpy(), [4, 4])
    np.testing.assert_allclose(fb.Chebyshev(4, tensor=True).build(z)(z), expected, atol=1e-12)


def test_gathered_spline_matches_scipy():
    z = sobol(50, 1)
    spline = fb.Spline(12).build(z)
    axis = spline.each_axis[0]
    axis.gather(0.3 + 0.05 * randn(500))
    knots = axis.knots.numpy()
    assert np.diff(knots).min() < 0.5 * np.diff(knots).max()
    reach = np.arange(1, 4)
    extended = np.r_[-1 - (knots[1] + 1) * reach[::-1], knots, 1 + (1 - knots[-2]) * reach]
    np.testing.assert_allclose(
        spline(z), interpolate.BSpline.design_matrix(z[:, 0], extended, 3).toarray(), atol=1e-12
    )


@given(st.integers(0, 10**6), st.integers(1, 5), st.booleans())
def test_coupled_limits_are_exact(seed, size, native):
    roots = randn(40, size, size, seed=seed) + 1
    matrices, slopes = roots @ roots.mT + 0.01 * torch.eye(size), 3 * randn(40, size, seed=seed + 1)
    limits = torch.stack([-randn(size, seed=seed).abs(), torch.linspace(0.2, 2, size)])
    loop = Loop(lambda matrix, slope: (minimise_quadratic(matrix, slope, limits),), native)
    compiled = loop.bind((), (), [matrices[None], slopes[None]], 1) is not None
    assert compiled == native
    for matrix, slope, ours in zip(
        matrices, slopes, loop.map([], [matrices[None], slopes[None]])[0][0], strict=True
    ):
        root = torch.linalg.cholesky(matrix)
        best = optimize.lsq_linear(
            root.T.numpy(),
            -torch.linalg.solve(root, slope).numpy(),
            tuple(limits.numpy()),
            "bvls",
            tol=1e-14,
            max_iter=100,
        )
        np.testing.assert_allclose(ours, best.x, atol=1e-8)
