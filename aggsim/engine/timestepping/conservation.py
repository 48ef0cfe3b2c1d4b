"""The conserved sums of masses, which the stages of an implicit step must leave unchanged.

In exact arithmetic they do. But the round-off of a rate is multiplied by Δt, and no term damps it
along a conserved quantity, so the mass would drift and the error estimate would stop Δt growing.
"""

from collections.abc import Callable

import numpy as np

from aggsim.arrays import Array, flat_by_species
from aggsim.engine.model import Model

# A sum of reactions vanishes if it is below this fraction of its terms, which is their round-off.
CANCELLATION_RTOL = 1e-13
# The reactions are sampled at densities within this factor of each species' scale.
SAMPLE_RANGE = 10


def conserved_sums(model: Model) -> tuple[Array, Array]:
    """Return the weights w, by [sum, species], for which Σ w_s R_s is 0 at random densities.

    The second array holds a typical |R| of each species. Species that cross a side take no part.
    """
    species, mesh = model.species, model.mesh
    units, sizes = np.eye(len(species)), np.zeros(len(species))
    sums = [units[index] for index, one in enumerate(species) if one.conserves_mass]
    reacting = [index for index, one in enumerate(species) if one.reacts and not one.exchanges]
    if model.reaction and len(reacting) > 1:
        random, shape = np.random.default_rng(0), (len(species), *mesh.shape)
        samples = []
        for _ in range(1 + 8 * len(species) // mesh.size):
            rho = (
                flat_by_species(SAMPLE_RANGE ** random.uniform(-1, 1, shape))
                * species.scales[:, None]
            )
            samples.append(flat_by_species(model.reaction(rho.reshape(shape), 0.0)))
        rates = np.hstack(samples)
        rates = rates[:, np.isfinite(rates).all(axis=0)]
        sizes = np.abs(rates).max(axis=1, initial=0)
        # Gram–Schmidt finds the species whose reaction is a combination of those before it.
        basis: list[tuple[Array, Array]] = []
        for index in reacting:
            rest, weights = rates[index], units[index]
            for other, of_other in basis * 2:  # The second pass removes the first one's round-off.
                overlap = (rest * other).sum() / (other * other).sum()
                rest, weights = rest - overlap * other, weights - overlap * of_other
            if np.abs(rest).max(initial=0) > CANCELLATION_RTOL * (np.abs(weights) * sizes).sum():
                basis.append((rest, weights))
            else:
                sums.append(weights)
    return np.reshape(sums, (-1, len(species))), sizes


class MassProjection:
    """The projection that removes from each stage of one step its change of the conserved sums.

    It corrects along (I − Δt·J)⁻¹|ρ|, which in a long step is the direction that nothing damps.
    """

    def __init__(
        self, model: Model, sums: tuple[Array, Array], rho: Array, solve: Callable[[Array], Array]
    ) -> None:
        """Take the `conserved_sums`, the densities at the step's start, and the step's solve."""
        (weights, self._rate_sizes), sizes = sums, np.abs(flat_by_species(rho))
        self._weights = weights = weights[(weights * sizes.max(axis=1)).any(axis=1)]
        self._needs_check = any(
            one.reacts and own.any() for one, own in zip(model.species, weights.T, strict=True)
        )
        # Each row gives a conserved sum of a flat stage.
        self._sums = (weights[:, :, None] * model.mesh.volumes.ravel()).reshape(-1, rho.size)
        directions = np.zeros(self._sums.shape)
        for direction, own in zip(directions, weights, strict=True):
            direction[:] = solve((own[:, None] * sizes).reshape(rho.shape)).ravel()
        try:
            inverse = np.linalg.inv(np.einsum("in,jn->ij", directions, self._sums))
        except np.linalg.LinAlgError:  # The densities have underflowed, and hold nothing to keep.
            inverse = np.zeros((len(weights), len(weights)))
        self._directions = np.einsum("ij,jn->in", inverse, directions)

    def apply(self, k: Array, source: Array | None) -> None:
        """Correct a flat stage in place, given the source of the rate that it was solved from."""
        if self._needs_check and source is not None:
            # The samples may have missed a reaction that sets in later, or at other densities.
            rates = flat_by_species(source)
            leaks = np.abs(np.einsum("is,sn->in", self._weights, rates)).max(axis=1)
            terms = np.abs(self._weights) * (self._rate_sizes + np.abs(rates).max(axis=1))
            self._directions[leaks > CANCELLATION_RTOL * terms.sum(axis=1)] = 0
        k -= np.einsum("i,in->n", np.einsum("in,n->i", self._sums, k), self._directions)
