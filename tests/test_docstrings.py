"""Every public docstring has its sections, and its example runs."""

import doctest
import functools
import inspect

import pytest
import torch

import torch_fbsde as fb

PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in (fb, fb.methods, fb.rl, fb.systems, fb.tools)
    for name in [*module.__all__, *(["FBSDEModule", "Figures"] if module is fb else [])]
    if not inspect.ismodule(value := getattr(module, name))
}
# Users get these from the package, and never make them.
RECEIVED = (fb.Controller, fb.FBSDESolution, fb.Solution, fb.Status, fb.Violation, fb.Basis)
RECEIVED += (fb.Optimality,)
WITHOUT_EXAMPLE = (fb.AccuracyWarning, fb.ConvergenceWarning, fb.ProblemWarning, fb.Violation)


@pytest.mark.parametrize("name", [name for name in PUBLIC if PUBLIC[name] not in WITHOUT_EXAMPLE])
def test_sections(name):
    value = PUBLIC[name]
    text = inspect.getdoc(value)
    assert "Examples:" in text
    if value not in RECEIVED and not isinstance(value, functools.partial):
        assert all(f"{each}: " in text for each in inspect.signature(value).parameters)
        returns = inspect.isfunction(value) and value.__annotations__["return"] != "None"
        assert ("Returns:" in text) == returns


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for name, value in PUBLIC.items():
        runner.run(parser.get_doctest(value.__doc__, {"fb": fb, "torch": torch}, name, None, 0))
    assert runner.failures == 0 and runner.tries > len(PUBLIC)
