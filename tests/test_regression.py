import numpy as np
import pytest
import torch

import torch_fbsde as fb
from tests.references import randn


def problem(samples=400):
    z = 0.4 * randn(samples, 2)
    return fb.Chebyshev(3).build(z)(z), 1e3 + 50 * (3 * z[:, 0]).sin() * z[:, 1] + randn(samples)


def best_fit(features, targets):
    return features @ torch.tensor(
        np.linalg.lstsq(features.numpy(), targets.numpy(), rcond=1e-10)[0]
    )


@pytest.mark.parametrize(
    "regressor",
    [
        fb.LeastSquares(),
        fb.GradientDescent(tolerance=1e-7, max_steps=5000),
        fb.GradientDescent("SGD", batch_size=64, tolerance=1e-7, max_steps=5000),
        fb.GradientDescent(torch.optim.LBFGS, lr=1, tolerance=1e-7),
    ],
    ids=repr,
)
@pytest.mark.parametrize("degenerate", [False, True])
def test_fit_matches_numpy(regressor, degenerate):
    features, targets = problem()
    if degenerate:
        features = torch.cat([features, features[:, :3], 0 * features[:, :2]], 1)
    fitted = features @ regressor.fit(features, targets)
    torch.testing.assert_close(fitted, best_fit(features, targets), rtol=0, atol=5e-3)


def test_fewer_samples_than_features_interpolates_repeatably():
    features, targets = problem(6)
    coefficients = fb.LeastSquares().fit(features, targets)
    assert torch.equal(coefficients, fb.LeastSquares().fit(features, targets))
    torch.testing.assert_close(features @ coefficients, targets, rtol=1e-5, atol=0)
