"""The comparison of benchmark problems with their record."""

import math

import pytest

from benchmarks import catalogue, record
from benchmarks.measure import python
from benchmarks.record import Row, worse


def rows(*costs, error=0.0, status="converged", seconds=1.0, yardstick=0.03):
    return [Row("a", k, cost, error, status, seconds, yardstick) for k, cost in enumerate(costs)]


@pytest.mark.parametrize(
    "new, old, faults",
    [
        (rows(10.005), rows(10.0, 10.0), []),
        (rows(10.02), rows(10.0, 10.0), ["cost"]),
        (rows(-9.98), rows(-10.0, -10.0), ["cost"]),
        (rows(5.0), rows(10.0, 10.0), []),
        (rows(10.3), rows(10.0, 10.0, error=0.1), []),
        (rows(10.3, 10.3, 10.3), rows(10.0, 10.0, 10.0, error=0.1), ["cost"]),
        (rows(12.0), rows(9.0, 10.0, 11.0), []),
        (rows(math.nan), rows(10.0), ["cost"]),
        (rows(math.inf), rows(math.inf), []),
        (rows(10.0, status="stalled"), rows(10.0), ["status"]),
        (rows(10.0), rows(10.0, status="stalled"), []),
        (rows(10.0, seconds=1.6), rows(10.0), ["time"]),
        (rows(10.0, seconds=1.6, yardstick=0.04), rows(10.0), []),
    ],
)
def test_what_counts_as_worse(new, old, faults):
    assert worse(new, old) == faults


@pytest.mark.slow
def test_every_problem_has_all_its_seeds_in_the_record():
    recorded = {name: len(own) for name, own in record.read(record.RECORD).items()}
    assert recorded == {name: case.seeds for name, case in catalogue.cases().items()}


@pytest.mark.slow
def test_the_command_names_the_problem_that_has_become_worse(tmp_path):
    recorded = record.read(record.RECORD)
    slow = {"seconds": 5.0, "yardstick": 1e-3}  # so that no time decides
    kept = {
        name: [row._replace(**slow) for row in recorded[name]] for name in ("pendulum", "Fuller")
    }
    kept["pendulum"] = [row._replace(cost=0.99 * row.cost) for row in kept["pendulum"]]
    record.write(tmp_path / "record.csv", kept)
    arguments = *kept, "--workers=1", f"--record={tmp_path / 'record.csv'}"
    printed = python(
        "-m", "benchmarks.record", *arguments, codes=(1,), cwd=record.RECORD.parents[1]
    )
    assert printed.endswith("1 of 2 problems are clearly worse. pendulum\n")
