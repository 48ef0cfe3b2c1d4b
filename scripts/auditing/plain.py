"""A plain solver that shares nothing with aggsim: central differences, and SciPy's BDF in time.

A model is a dict with `domain` (a pair for each axis), `periodic`, `final_time`, `species` and
perhaps `switches`, the times at which a formula jumps. Arrays are by [species, y, x].
"""

import itertools

import numpy as np
from scipy import integrate, sparse

_FUNCTIONS = {name: getattr(np, name) for name in ("exp", "sin", "cos", "abs", "mod", "pi", "sqrt")}


def evaluate(formula, variables):
    return eval(str(formula).replace("^", "**"), _FUNCTIONS, variables)


class Plain:
    def __init__(self, model, cells):
        self.model, self.shape = model, (len(model["species"]), *cells[::-1])
        self.spacing = [
            (high - low) / n for (low, high), n in zip(model["domain"], cells, strict=True)
        ]

    def place(self, shifts):
        """The coordinates of the cells' centres, moved by so many cells along each axis."""
        axes = zip(self.model["domain"], self.spacing, self.shape[:0:-1], shifts, strict=True)
        lines = [low + h * (np.arange(n) + 0.5 + shift) for (low, _), h, n, shift in axes]
        return dict(zip("xy", np.meshgrid(*lines), strict=False))

    def means(self, formula):
        """Of a function of position, which may be rough."""
        samples = 64 if len(self.spacing) == 1 else 4
        offsets = itertools.product(
            (np.arange(samples) + 0.5) / samples - 0.5, repeat=len(self.spacing)
        )
        values = [
            evaluate(formula, self.place(shifts)) + np.zeros(self.shape[1:]) for shifts in offsets
        ]
        return np.mean(values, axis=0)

    def rate(self, t, flat):
        rho = flat.reshape(self.shape)
        known = dict(zip(self.model["species"], rho, strict=True)) | self.centres | {"t": t}
        rates = np.zeros(self.shape)
        for own, density, rate in zip(self.model["species"].values(), rho, rates, strict=True):
            rate += evaluate(own.get("reaction", 0), known)
            carried = density * evaluate(own.get("mobility", 1), known)
            potential = evaluate(own.get("pressure", 0), known) + 0 * density
            spread = (
                own.get("diffusion", 0) * density * abs(density) ** (own.get("exponent", 1) - 1)
            )
            for k, h in enumerate(self.spacing):
                axis = -1 - k
                speed = (potential - np.roll(potential, -1, axis)) / h
                if "drift" in own:
                    speed += evaluate(own["drift"][k], self.faces[k] | {"t": t})
                flux = speed * (carried + np.roll(carried, -1, axis)) / 2
                flux += (spread - np.roll(spread, -1, axis)) / h
                if not self.model["periodic"]:
                    np.moveaxis(flux, axis, 0)[-1] = 0
                rate -= (flux - np.roll(flux, 1, axis)) / h
        return rates.ravel()

    def neighbours(self):
        """Which unknowns the rate of each depends on."""
        index = np.arange(np.prod(self.shape[1:])).reshape(self.shape[1:])
        beside = [np.roll(index, step, axis) for axis in range(index.ndim) for step in (-1, 0, 1)]
        places = np.tile(index.ravel(), len(beside)), np.ravel(beside)
        cells = sparse.coo_matrix((np.ones(len(places[0])), places))
        return sparse.kron(np.ones((self.shape[0],) * 2), cells)

    def solver(self):
        """An implicit method is of no use on a fine 2D grid whose diffusion is weak."""
        if len(self.spacing) > 1:
            return {"atol": 1e-8}
        return {"method": "BDF", "jac_sparsity": self.neighbours(), "atol": 1e-14}

    def solve(self):
        model, dimension = self.model, len(self.spacing)
        patches = {name: self.means(text) for name, text in model.get("patches", {}).items()}
        self.centres = self.place([0] * dimension) | patches
        self.faces = [self.place(shifts) for shifts in np.eye(dimension) / 2]
        rho = np.array([self.means(own["initial"]) for own in model["species"].values()]).ravel()
        options = self.solver()
        for start, end in itertools.pairwise([0, *model.get("switches", ()), model["final_time"]]):
            inside = (start + 1e-11 * end, end - 1e-11 * end)
            found = integrate.solve_ivp(
                self.rate,
                inside,
                rho,
                t_eval=inside[1:],
                rtol=1e-6,
                **options,
            )
            rho = found.y[:, -1]
        return rho.reshape(self.shape)


def on_cells(model, cells, factor, solver=Plain):
    """The cell means at the final time, from a grid that is `factor` times finer."""
    fine = solver(model, [factor * n for n in cells]).solve()
    blocks = fine.reshape(len(fine), *(size for n in cells[::-1] for size in (n, factor)))
    return blocks.mean(axis=tuple(range(2, blocks.ndim, 2)))
