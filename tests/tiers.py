"""Run native loops on the machine alone, or translated from their first step."""

import contextlib
import functools
import math

import pytest

from torch_fbsde._native import kernel, tiers


@contextlib.contextmanager
def tier(after):
    """Translate code `after` so many runs. Yields the translations that are made meanwhile."""
    made, translate = [], tiers.Translation
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiers, "_PAYS_AFTER", after)
        patch.setattr(tiers, "Translation", lambda *a: made.append(translate(*a)) or made[-1])
        patch.setattr(kernel, "tier_of", functools.cache(tiers.tier_of.__wrapped__))
        yield made


def in_both_tiers(run):
    """The tensors that `run` gives, which must be the same to the bit, but for the kind of NaN."""
    with tier(after=math.inf):
        interpreted = run()
    with tier(after=0):
        translated = run()
    for ours, theirs in zip(translated, interpreted, strict=True):
        same = (ours == theirs) & (ours.signbit() == theirs.signbit())
        assert (same | (ours.isnan() & theirs.isnan())).all()
    return translated
