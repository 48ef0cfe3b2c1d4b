"""Another name for `ParametricProblem`."""

from aggsim.problem.parametric import ParametricProblem as Rebinding

__all__ = ["Rebinding"]
