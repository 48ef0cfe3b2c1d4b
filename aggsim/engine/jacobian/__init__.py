"""The Jacobian of the rate: its products, its matrices, and solves with I − Δt·J."""

from aggsim.engine.jacobian.linearisation import FINITE_DIFFERENCE_STEP, Jacobian

__all__ = ["FINITE_DIFFERENCE_STEP", "Jacobian"]
