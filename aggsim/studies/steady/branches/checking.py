"""The measures of a point, and what a second grid says of an event or a branch."""

import contextlib
from collections.abc import Iterator

import numpy as np

from aggsim.arrays import oscillation
from aggsim.errors import AggsimError
from aggsim.mesh import Mesh
from aggsim.problem.measures import Measures
from aggsim.studies.steady.accuracy import error_from_two_grids, other_grid
from aggsim.studies.steady.branches.diagram import Branch, Finding, Review, Station
from aggsim.studies.steady.branches.events import Event, found_again
from aggsim.studies.steady.branches.family import TYPICAL, Family, Point
from aggsim.studies.steady.branches.measuring import standard_measures
from aggsim.studies.steady.branches.symmetry import Symmetries
from aggsim.studies.steady.equation import LEVEL

# The other grids that are tried in turn, as factors on the cells. A finer one comes first on a
# line, where it costs little.
FINER, COARSER = 1.5, 2 / 3
# A mirror image is worth drawing if a measure of it differs by more than this share.
_DIFFERENT = 1e-4


def station_at(family: Family, point: Point, event: int | None = None) -> Station:
    """Return a point with its measures: the user's, or else the standard ones."""
    equation, rho = family.equation(point.share), family.rho(point.place)
    state = equation.measured(rho)
    measures = {name: float(state.diagnostics[name]) for name in equation.spec.measures}
    return Station(
        point, measures or standard_measures(rho, equation.model.species.names), event, state
    )


class Checks:
    """The second opinions on one family's events and branches."""

    def __init__(self, family: Family, symmetries: Symmetries) -> None:
        self._family, self._symmetries = family, symmetries
        self._typical = family.equation(TYPICAL)

    def _others(self) -> Iterator[tuple[Mesh, Family]]:
        """Yield each other grid, and the family on its cells."""
        own = self._typical.mesh
        for factor in (FINER, COARSER) if own.dimension == 1 else (COARSER, FINER):
            if max((mesh := other_grid(own, factor)).cells) != max(own.cells):
                yield mesh, self._family.on(mesh.cells)

    def _error(self, change: float, mesh: Mesh) -> float:
        return error_from_two_grids(change, self._typical.mesh, mesh, self._typical.plan.order)

    def finding(self, event: Event, branch: int, measures: dict[str, float]) -> Finding:
        """Return an event with its errors, from where it lies on a second grid."""
        value, share = self._family.value, event.point.share
        for mesh, other in self._others():
            if again := found_again(event, self._family, other):
                there = station_at(other, again.point).measures
                errors = {name: self._error(there[name] - measures[name], mesh) for name in there}
                error = self._error(value(again.point.share) - value(share), mesh)
                error += abs(value(share + event.blur) - value(share))
                return Finding(event, branch, measures, error, errors)
        return Finding(event, branch, measures, None, {})

    def review(self, branch: Branch) -> Review:
        """Return the error of a branch that has ended, and the measures of its mirror images."""
        family = self._family
        points = [station.point for station in branch.stations if station.event is None]
        sharpest = max(points, key=lambda one: max(map(oscillation, np.abs(family.rho(one.place)))))
        for mesh, other in self._others():
            with contextlib.suppress(AggsimError):
                moved = other.from_family(family, sharpest)
                there = other.corrected(moved.place, moved.tangent, None, setbacks=2)[0]
                error = self._error(other.distance(moved.place, there.place), mesh)
                return Review(error, self._images(branch, sharpest))
        return Review(None, self._images(branch, sharpest))

    def _images(self, branch: Branch, sample: Point) -> list[list[dict[str, float]]]:
        """Return the measures along those images of a branch in which they differ, at a sample.

        A pattern that can slide has no one place, so its images say nothing.
        """
        family, equation = self._family, self._family.equation(sample.share)
        rho = family.rho(sample.place)
        if not equation.spec.measures or len(equation.slide_directions(rho, equation.sizes(rho))):
            return []

        def measured(point: Point, picks: list[int] | None = None) -> list[list[float]]:
            spec = family.rebinding.spec([family.value(point.share)])
            measures, images = (
                Measures(spec, spec.mesh),
                self._symmetries.images(family.rho(point.place)),
            )
            chosen = images if picks is None else [images[pick] for pick in picks]
            return [measures.between_centres(one, 0.0, equation.plan.order) for one in chosen]

        images, values, picks = self._symmetries.images(rho), np.array(measured(sample)), [0]
        for index, (image, own) in enumerate(zip(images, values, strict=True)):
            # A measure that is 0 by symmetry differs by round-off, so the state must differ too.
            is_other = np.abs((image - rho) / equation.sizes(rho)).max() > 100 * LEVEL
            scale = np.abs(values).max(axis=0)
            if is_other and (np.abs(values[picks] - own) > _DIFFERENT * scale).any(axis=1).all():
                picks.append(index)
        rows = [measured(station.point, picks[1:]) for station in branch.stations if picks[1:]]
        names = list(equation.spec.measures)
        return [
            [dict(zip(names, one, strict=True)) for one in image]
            for image in zip(*rows, strict=True)
        ]
