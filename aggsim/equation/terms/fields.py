"""Fields: convolutions, integrals and elliptic equations, whose values the other terms may use."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from aggsim.arrays import Array
from aggsim.engine.convolution.fft import Transforms
from aggsim.engine.normal_form import Term
from aggsim.engine.open_form import Fields
from aggsim.engine.schemes.ghost_cells import GhostLayout
from aggsim.equation.coefficients import FormulaCoefficient
from aggsim.equation.interface import SchemeChoice, SpecView
from aggsim.equation.kernels.of_fields import convolution_weights, is_truncated
from aggsim.equation.terms.base import (
    BuildContext,
    KeyWarning,
    SchemeRequirements,
    TermKey,
)
from aggsim.equation.terms.nonlocal_parts import NonlocalParts, cell_means
from aggsim.equation.thin_features import missed_in_kernel
from aggsim.formula import Formula
from aggsim.mesh import Mesh, describe_sample
from aggsim.names import FIELDS, Key


class FieldsKey(TermKey):
    """The key `fields`, whose formulas the checked experiment holds."""

    name = FIELDS
    description = (
        "Names for formulas with convolve(K, f) and integral(f), or for elliptic equations."
    )
    role, per_species, acts_by_means = Fields, False, True

    @functools.cached_property
    def formulas(self) -> list[list[Formula]]:
        """The operands of the nonlocal parts that some term uses."""
        return [[part.operand for part in self.spec.acting_parts.values()]]

    @property
    def inputs(self) -> object:
        """Every definition, since even the fields that no term uses are checked."""
        return self.spec.fields.formulas, self.spec.fields.parts, self.spec.acting_parts

    def keyed_formulas(self) -> list[tuple[Key, Formula]]:
        """Return the operand of each nonlocal part in use, with the key of its field."""
        keys = self.spec.fields.keys
        return [(keys[name], part.operand) for name, part in self.spec.acting_parts.items()]

    def is_gradient_flow(self) -> bool:
        """Whether no term uses a nonlocal part, for which the text would show no energy."""
        return not self.spec.acting_parts

    def requirements(self) -> SchemeRequirements:
        """Ask for more than the paper's scheme if any term uses a nonlocal part."""
        return SchemeRequirements(auto_scheme=bool(self.spec.acting_parts))

    def check_data(self, rho: Array) -> None:
        """Raise InputError if a kernel cannot be integrated, or a field is not finite at first."""
        spec, definitions = self.spec, self.spec.fields
        for name, part in definitions.parts.items():
            if part.kernel and not np.isfinite(convolution_weights(part.kernel, self.mesh)).all():
                cause = "its kernel has no mean over some cell: it is undefined, or too singular"
                advice = "it is taken at negative offsets too, and the distance is r"
                raise spec.error(definitions.keys[name], f"{cause}; {advice}")
        for name, values in field_values(spec, self.mesh, 2)(rho, 0.0).items():
            if not np.isfinite(values).all():
                place = describe_sample(self.mesh.points, np.isfinite(values).argmin())
                raise spec.error((FIELDS, name), f"it is not finite at {place}")

    def build(self, context: BuildContext) -> list[Term]:
        """Return the nonlocal parts that the other terms use, if there are any."""
        return [self.fields] if self.fields else []

    def missed_features(self, scheme: SchemeChoice) -> Iterator[tuple[Key, Array]]:
        """Yield the thin features that the mesh misses in the operands and in the kernels."""
        yield from super().missed_features(scheme)
        for name, part in self.spec.fields.parts.items():
            for point in missed_in_kernel(part.kernel, self.mesh) if part.kernel else ():
                yield self.spec.fields.keys[name], point

    def warnings(self, scheme: SchemeChoice) -> Iterator[KeyWarning]:
        """Yield a warning for each kernel that reaches beyond half a period, where it is cut."""
        for name, part in self.spec.fields.parts.items():
            for axis in np.flatnonzero(self.mesh.wraps).tolist():
                if part.kernel and is_truncated(part.kernel, self.mesh, axis):
                    yield KeyWarning(
                        "cut-kernel",
                        self.spec.fields.keys[name],
                        f"its kernel still acts at half the period of {'xyz'[axis]}, where it is "
                        "cut off; unless the nearest image alone is meant, write it as a periodic "
                        "function, or enlarge the domain",
                    )
                    break


def field_values(
    spec: SpecView, mesh: Mesh, order: int
) -> Callable[[Array, float], dict[str, Array]]:
    """Return the function that gives the cell means of every field by name, for ρ and t."""
    formulas = spec.fields.formulas
    parts = NonlocalParts(spec, spec.fields.parts, mesh)
    species = [one.name for one in spec.species]
    local = FormulaCoefficient([*formulas.values()], species, mesh, spec.final_time, True, parts)
    layout = GhostLayout(mesh) if order == 4 else None
    complete = parts.evaluator(layout, Transforms())

    def values(rho: Array, t: float) -> dict[str, Array]:
        with np.errstate(all="ignore"):
            means = cell_means(local, complete(rho, t), t, layout, parts.rows)
        return dict(zip(formulas, means, strict=True))

    return values


KEY = FieldsKey
