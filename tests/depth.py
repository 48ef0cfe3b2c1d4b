"""The marker of the long tests, and the depth that `scripts/test-long` adds."""

import os

import pytest

IS_LONG = bool(os.environ.get("LONG_TESTS"))
DEPTH = 3 if IS_LONG else 1  # multiplies the number of random examples
long = pytest.mark.long


def long_case(*values):
    return pytest.param(*values, marks=long)
