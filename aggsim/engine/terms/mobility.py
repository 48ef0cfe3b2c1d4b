"""A mobility ψ(ρ), which slows the flow into a crowded place."""

from aggsim.engine.terms import Hindering, Pointwise


class Mobility(Hindering):
    def __init__(self, law: Pointwise) -> None:
        self.law, self.is_even = law, not law.depends_on_position
        self.keeps_support = not law.depends_on_position  # which needs the whole grid
