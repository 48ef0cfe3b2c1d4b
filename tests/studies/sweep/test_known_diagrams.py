"""Points of the shipped diagrams, against their fixed-point equations (scripts/diagrams.py)."""

import pytest

import aggsim


@pytest.fixture(autouse=True)
def no_picture(monkeypatch):
    monkeypatch.setattr("aggsim.plotting.studies.sweep.save_summary_picture", lambda *_: None)


def order(name, couplings, **overrides):
    rows = aggsim.sweep(name, {"parameters.K": couplings}, "runs", carry=True, overrides=overrides)
    assert all(row["steady"] for row in rows)
    return [row["R"] for row in rows]


def test_kuramoto():
    assert order("kuramoto", [1, 4]) == pytest.approx([0, 0.8314620], abs=2e-3)


def test_hysteresis():
    assert order("hysteresis", [1.85, 2.2, 1.85]) == pytest.approx([0, 0.8617, 0.7061], abs=2e-3)
