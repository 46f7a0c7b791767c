"""The interfaces behind which users and contributors add things."""

import ast
import copy
import dataclasses
import importlib
import typing

import pytest
import torch

import torch_fbsde as fb
from tests.commands import ROOT
from tests.references import double_integrator, double_integrator_optimum, randn
from torch_fbsde.methods import Girsanov, built_in


def assert_optimal(controller, problem):
    states, controls, _ = fb.simulate(problem, controller, 4)
    gains = torch.stack([K for *_, K in double_integrator_optimum(problem)])
    torch.testing.assert_close(controls, -states[:-1] @ gains.mT, rtol=0, atol=0.01)


class Monomials(fb.Basis):
    def setup(self, points, generator):
        self.register_buffer("pairs", torch.triu_indices(*[points.shape[-1] + 1] * 2))

    def forward(self, z):
        z = torch.cat([torch.ones_like(z[..., :1]), z], -1)
        return z[..., self.pairs[0]] * z[..., self.pairs[1]]


class ClosedForm(Monomials):
    def derivatives(self, z, coefficients):
        one, a, b, aa, ab, bb = coefficients.unbind(-1)
        hessian = torch.stack([2 * aa, ab, ab, 2 * bb], -1).unflatten(-1, (2, 2))
        gradient = torch.stack([a, b], -1) + (hessian * z.unsqueeze(-2)).sum(-1)
        return (self(z) * coefficients).sum(-1), gradient, hessian


@pytest.mark.parametrize("kind", [Monomials, ClosedForm])
def test_a_basis_of_your_own(kind, tmp_path):
    problem, x = double_integrator(), randn(5, 2)
    controller = fb.solve(problem, basis=kind(), method=Girsanov()).controller
    assert_optimal(controller, problem)
    controller.save(tmp_path / "own")
    loaded = fb.load(tmp_path / "own", problem.dynamics, basis=kind())
    assert torch.equal(loaded(0.2, x), controller(0.2, x))
    if kind is ClosedForm:
        controller.export(tmp_path / "own.pt2")
        program, t = torch.export.load(tmp_path / "own.pt2").module(), x[:, 0].abs()
        torch.testing.assert_close(program(t, x), controller(t, x))


class Pseudoinverse(fb.Regressor):
    calls = 0

    def fit(self, features, targets):
        self.calls += 1
        return torch.linalg.pinv(features) @ targets


def test_a_regressor_of_your_own():
    problem, regressor = double_integrator(), Pseudoinverse()
    assert_optimal(fb.solve(problem, regressor=regressor, method=Girsanov()).controller, problem)
    assert regressor.calls > 20
    with pytest.raises(NotImplementedError, match="no fit method"):
        fb.solve(problem, regressor=fb.Regressor())


def test_a_standalone_controller_needs_no_dynamics(tmp_path):
    problem, x = double_integrator(), randn(5, 2)
    fb.solve(problem).standalone().save(tmp_path / "linear")
    controller = fb.load(tmp_path / "linear")
    assert controller.kind == "LinearPolicy"
    assert_optimal(controller, problem)
    torch.testing.assert_close(fb.rl.Policy(controller).predict(x)[0], controller(0.0, x))
    controller.export(tmp_path / "linear.pt2")
    program, t = torch.export.load(tmp_path / "linear.pt2").module(), x[:, 0].abs()
    torch.testing.assert_close(program(t, x), controller(t, x))
    with pytest.raises(ValueError, match="for a domain"):
        fb.solve(problem.replace(domain=(-2, 2)), basis=fb.Chebyshev(2)).standalone()


def test_a_standalone_swing_up_keeps_its_cost_and_limits():
    problem = fb.systems.pendulum(dt=0.02).replace(control_limits=(-10, 10))
    solution = fb.solve(problem)
    controller = solution.standalone()
    assert fb.evaluate(problem, controller)[0] == pytest.approx(solution.cost, rel=0.005)
    assert controller(1.0, 50 * randn(20, 2)).abs().max() == 10


def test_a_state_dict_with_the_first_names_loads(pendulum):
    controller, x = pendulum.controller, randn(3, 2)
    old = {
        f"_{name.removeprefix('policy.')}": tensor
        for name, tensor in controller.state_dict().items()
    }
    assert {"_value.coefficients", "_weight.constant"} <= old.keys()
    blank = copy.deepcopy(controller)
    blank.policy.value.coefficients.zero_()
    blank.load_state_dict(old)
    assert torch.equal(blank(0.5, x), controller(0.5, x))
    blank.policy.value.coefficients.zero_()
    blank.load_state_dict({f"law.{name[1:]}": tensor for name, tensor in old.items()})
    assert torch.equal(blank(0.5, x), controller(0.5, x))


def test_built_in_systems_use_only_the_public_api():
    public = [getattr(module, name) for module in (fb, fb.tools) for name in module.__all__]
    for path in (ROOT / "torch_fbsde/systems").glob("_[a-z]*.py"):
        imports = [
            n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)
        ]
        ours = [node for node in imports if node.module.startswith("torch_fbsde")]
        assert ours
        for node in ours:
            for alias in node.names:
                assert getattr(importlib.import_module(node.module), alias.name) in public, path


def test_the_typed_options_are_the_real_ones():
    control, equation = map(
        typing.get_type_hints, (built_in.ControlOptions, built_in.EquationOptions)
    )
    names = {field.name for field in dataclasses.fields(built_in.Options)}
    assert control.keys() == names - set(built_in.Options.FOR_EQUATIONS)
    assert equation.keys() == names - set(built_in.Options.FOR_CONTROL)
