"""Every public docstring names each parameter, and has an example that runs."""

import doctest
import functools
import inspect
import re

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


def test_each_parameter_is_documented():
    missing = [
        f"{name}: {parameter}"
        for name, value in PUBLIC.items()
        if value not in RECEIVED + WITHOUT_EXAMPLE and not isinstance(value, functools.partial)
        for parameter in inspect.signature(value).parameters
        if not re.search(rf"^ +\**{parameter}: \S", inspect.getdoc(value), re.MULTILINE)
    ]
    assert not missing


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
def test_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for name, value in PUBLIC.items():
        test = parser.get_doctest(value.__doc__, {"fb": fb, "torch": torch}, name, None, 0)
        assert test.examples or value in WITHOUT_EXAMPLE, name
        runner.run(test)
    assert runner.failures == 0
