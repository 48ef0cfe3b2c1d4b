"""The Jacobian of the rate: its products, its matrices, and solves with I − Δt·J."""

from aggsim.engine.jacobian.linearisation import INCREMENT, Jacobian

__all__ = ["INCREMENT", "Jacobian"]
