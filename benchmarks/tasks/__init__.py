"""Problems from other collections, written once for PyTorch and for CasADi.

Models and their figures are recalled from the sources that each one names. Noise, and weights
that a source does not give, are ours.
"""

from benchmarks.tasks import classic, further, general, published, unseen
from benchmarks.tasks.task import Task

CLASSIC, GENERAL, FURTHER, PUBLISHED, UNSEEN = (
    {kind.__name__: kind() for kind in Task.__subclasses__() if kind.__module__ == module.__name__}
    for module in (classic, general, further, published, unseen)
)
TASKS = CLASSIC | GENERAL | FURTHER | PUBLISHED | UNSEEN
