"""The plain solver on a line, with sides, a diffusion that varies, and fields.

A species may have `sides`, a pair of rules, and `ito`. A model may have `fields`, each of which is
("convolve", K, f) or ("elliptic", source, diffusion, decay). Both are solved by dense matrices.
"""

import numpy as np

from scripts.auditing.plain import Plain, evaluate


class PlainLine(Plain):
    def __init__(self, model, cells):
        super().__init__(model, cells)
        (n,), (self.h,), ((low, _),) = cells, self.spacing, model["domain"]
        self.edges, fields = low + self.h * np.arange(n + 1), model.get("fields", {})
        self.fields = {name: self.operator(*given) for name, given in fields.items()}
        patches = model.get("patches", {})
        self.on_faces = {name: self.around(text, self.edges) for name, text in patches.items()}

    def around(self, formula, places):
        """The means of a function of position over a cell's width round some places."""
        x = places + self.h * ((np.arange(64)[:, None] + 0.5) / 64 - 0.5)
        return np.mean(evaluate(formula, {"x": x}) + 0 * x, axis=0)

    def operator(self, kind, *given):
        """The matrix that makes a field, and the formula that it acts on."""
        n, wraps = self.shape[1], self.model["periodic"]
        if kind == "convolve":
            offsets = np.subtract.outer(np.arange(n), np.arange(n))
            offsets = (offsets + n // 2) % n - n // 2 if wraps else offsets
            return self.h * self.around(given[0], self.h * np.arange(-n, n))[offsets + n], given[1]
        laplacian = np.diff(self.wide(np.eye(n)), 2, axis=0) / self.h**2
        return np.linalg.inv(given[2] * np.eye(n) - given[1] * laplacian), given[0]

    def wide(self, values):
        """With one more cell at each end, which is level with the last but on a ring."""
        ends = [-1, 0] if self.model["periodic"] else [0, -1]
        return np.concatenate([values[ends[:1]], values, values[ends[1:]]])

    def rate(self, t, flat):
        rho, h = flat.reshape(self.shape), self.h
        known = dict(zip(self.model["species"], rho, strict=True)) | self.centres | {"t": t}
        for name, (matrix, operand) in self.fields.items():
            known[name] = matrix @ evaluate(operand, known)
        face = {"x": self.edges, "t": t} | self.on_faces
        for name in (*self.model["species"], *self.fields):
            face[name] = np.convolve(self.wide(known[name]), [0.5, 0.5], "valid")
        rates = []
        for (name, own), density in zip(self.model["species"].items(), rho, strict=True):
            pressure = evaluate(own.get("pressure", 0), known) + 0 * density
            speed = evaluate(own.get("drift", [0])[0], face) - np.diff(self.wide(pressure)) / h
            inside, outside = (evaluate(own.get("diffusion", 0), at) for at in (known, face))
            outside = outside + 0 * self.edges
            if own.get("ito"):
                flux = speed * face[name] - np.diff(self.wide(inside * density)) / h
            else:
                flux = speed * face[name] - outside * np.diff(self.wide(density)) / h
            rules = () if self.model["periodic"] else own.get("sides", ("wall", "wall"))
            for end, inward, rule in zip((0, -1), (1, -1), rules, strict=False):
                near = 1.5 * density[end] - 0.5 * density[end + inward]
                if rule in ("wall", "open"):
                    flux[end] = speed[end] * near * (rule == "open" and inward * speed[end] < 0)
                elif "flux" in rule:
                    flux[end] = inward * evaluate(rule["flux"], {name: near, "t": t})
                else:
                    value = 0 if rule == "absorbing" else evaluate(rule["value"], {"t": t})
                    fall = 2 * (value - density[end]) / h
                    flux[end] = speed[end] * value + inward * outside[end] * fall
            rates.append(evaluate(own.get("reaction", 0), known) - np.diff(flux) / h)
        return np.concatenate(rates)

    def solver(self):
        """A band is near enough to the Jacobian for LSODA's iteration, even beside a field."""
        if self.fields:
            return {"method": "LSODA", "lband": 1, "uband": 1, "atol": 1e-12}
        return super().solver()
