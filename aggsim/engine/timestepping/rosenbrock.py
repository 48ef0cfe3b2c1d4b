"""Stiffly accurate, L-stable Rosenbrock methods. Each stage solves one linear system:

    (I − γΔt·J) k_i = γΔt·rate(ρ + Σ a_ij k_j) + γ Σ c_ij k_j

The new density is the last stage's plus its k, which is also the estimate of the error.
"""

import functools
from dataclasses import dataclass

import numpy as np

from aggsim.arrays import Array

Rows = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Tableau:
    """The coefficients of a Rosenbrock method, with a row for each stage but the first."""

    order: int
    gamma: float
    a: Rows
    c: Rows

    @functools.cached_property
    def weights(self) -> list[Array]:
        """For each stage, a_ij and γc_ij as two rows."""
        rows = zip(((), *self.a), ((), *self.c), strict=True)
        return [np.array([a, np.multiply(self.gamma, c)]) for a, c in rows]

    @functools.cached_property
    def times(self) -> list[tuple[float, float]]:
        """Each stage's time and its k, in units of Δt, with t as one more unknown of rate 1."""
        found: list[tuple[float, float]] = []
        for weights in self.weights:
            time, carried = (weights * [k for _, k in found]).sum(axis=1).tolist()
            found.append((min(time, 1.0), self.gamma + carried))
        return found

    @functools.cached_property
    def quadrature_weights(self) -> Array:
        """The weight of each stage's right-hand side in the result, if the Jacobian is 0."""
        k = np.eye(len(self.weights))
        for i, weights in enumerate(self.weights):
            moved, carried = weights @ k[:i]
            k[i] += carried
        return np.asarray(moved + k[-1])


def _rows(text: str) -> Rows:
    return tuple(tuple(map(float, row.split())) for row in text.split(";"))


def _with_last_stages(rows: Rows, count: int) -> Rows:
    """Each of the last stages starts from the one before, plus its k."""
    return (*rows, *((*rows[-1], *[1.0] * more) for more in range(1, count + 1)))


# The six-stage method of Hairer and Wanner (1996).
RODAS = Tableau(
    order=4,
    gamma=0.25,
    a=_with_last_stages(
        _rows("""1.544;
            0.9466785280815826 0.2557011698983284;
            3.314825187068521 2.896124015972201 0.9986419139977817;
            1.221224509226641 6.019134481288629 12.53708332932087 -0.6878860361058950"""),
        1,
    ),
    c=_rows("""-5.6688;
        -2.430093356833875 -0.2063599157091915;
        -0.1073529058151375 -9.594562251023355 -20.47028614809616;
        7.496443313967647 -10.24680431464352 -33.99990352819905 11.70890893206160;
        8.083246795921522 -7.981132988064893 -31.52159432874371 16.31930543123136
            -6.058818238834054"""),
)

# The eight-stage method of Steinebach (2023). It takes fewer steps, which pays on a line,
# where a step's fixed costs weigh more than its two further stages.
RODAS5P = Tableau(
    order=5,
    gamma=0.21193756319429014,
    a=_with_last_stages(
        _rows("""3.0;
            2.849394379747939 0.45842242204463923;
            -6.954028509809101 2.489845061869568 -10.358996098473584;
            2.8029986275628964 0.5072464736228206 -0.3988312541770524 -0.04721187230404641;
            -7.502846399306121 2.561846144803919 -11.627539656261098 -0.18268767659942256
                0.030198172008377946"""),
        2,
    ),
    c=_rows("""-14.155112264123755;
        -17.97296035885952 -2.859693295451294;
        147.12150275711716 -1.41221402718213 71.68940251302358;
        165.43517024871676 -0.4592823456491126 42.90938336958603 -5.961986721573306;
        24.854864614690072 -3.0009227002832186 47.4931110020768 5.5814197821558125
            -0.6610691825249471;
        30.91273214028599 -3.1208243349937974 77.79954646070892 34.28646028294783
            -19.097331116725623 -28.087943162872662;
        37.80277123390563 -3.2571969029072276 112.26918849496327 66.9347231244047
            -40.06618937091002 -54.66780262877968 -9.48861652309627"""),
)
