"""Linear stability: whether perturbations of the uniform state grow, and at which threshold."""

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from aggsim.config.checked import Spec
from aggsim.config.document import Document
from aggsim.config.loading import Source, load_document, with_assignments, with_changes
from aggsim.config.parameters import resolve_parameters
from aggsim.config.schema import Experiment
from aggsim.config.stored import SCHEME_KEYS
from aggsim.config.unused import warn_of_unused_overrides
from aggsim.config.values import to_number
from aggsim.errors import AggsimWarning, InputError
from aggsim.studies.stability.dispersion import Dispersion, dispersion_relation
from aggsim.studies.stability.linearisation import LinearisedModel

# A report lists so many of the fastest modes, and so many of the longest.
MAX_LISTED_MODES = 200
# The keys that only a run reads.
_KEYS_OF_RUNS = (
    *("final_time", "stop_when_steady", "tolerance", "output", "measures", "agents", "scheme"),
    *SCHEME_KEYS,
)


@dataclass(frozen=True)
class Stability:
    """The uniform state of a model, by species, and the growth rates of its perturbations."""

    title: str
    state: dict[str, float]
    dispersion: Dispersion

    @property
    def stable(self) -> bool | None:
        """Whether no mode grows. None if that rests on modes too short to examine."""
        if self.dispersion.growth[0] > 0 or self.dispersion.short_waves == "unbounded":
            return False
        return None if self.dispersion.short_waves == "unknown" else True

    def modes(self) -> list[dict[str, Any]]:
        """Return the fastest and the longest modes, with growth, frequency and wavelength."""
        modes, wave_numbers, growth, frequency, *_ = self.dispersion
        longest = np.argsort(wave_numbers, kind="stable")[:MAX_LISTED_MODES]
        return [
            {
                "mode": [int(n) if n.is_integer() else n for n in modes[index].tolist()],
                "growth": float(growth[index]),
                "frequency": float(frequency[index]),
                "wavelength": 2 * math.pi / k if (k := float(wave_numbers[index])) else None,
            }
            for index in np.union1d(np.arange(len(modes))[:MAX_LISTED_MODES], longest)
        ]

    def as_dict(self) -> dict[str, Any]:
        """Return the state, its stability and the modes as plain data, fit for JSON."""
        summary = {"stable": self.stable, "short_waves": self.dispersion.short_waves}
        return {"state": self.state, **summary, "modes": self.modes()}


def read_spec_without_final_time(
    source: Source, settings: Iterable[str] = (), changes: Mapping[str, Any] | None = None
) -> Spec:
    """Return the checked experiment, which needs no final time since no run is made."""
    document = with_changes(with_assignments(load_document(source), settings), changes or {})
    if document.tree.get("final_time") is None:
        document = document.changed({"final_time": 1, "output": None})
    spec = Spec(document)
    warn_of_unused_overrides(spec, dict.fromkeys(_KEYS_OF_RUNS, "no run is made"))
    return spec


def analyse(spec: Spec, allow_oscillation: bool = False, sign_only: bool = False) -> Stability:
    """Return the linear stability of a model's uniform state.

    It is that of the continuous model, so the cells and the scheme play no part.

    The search for a critical value needs the sign only. It must see both sides of a Hopf point, so
    with `allow_oscillation` the state may be the centre of a lasting oscillation.
    """
    with np.errstate(all="ignore"), spec.capturing_warnings():
        model = LinearisedModel(spec, allow_oscillation)
        state = {one.name: float(rho) for one, rho in zip(spec.species, model.state, strict=True)}
        return Stability(str(spec.keys.title), state, dispersion_relation(model, sign_only))


def critical(document: Document, key: str, low: float, high: float) -> float:
    """Return the value of a key, from `low` to `high`, at which the largest growth changes sign."""
    from scipy.optimize import brentq

    def refusal(cause: str) -> InputError:
        return InputError(f"{document.name}, --critical: {key}: {cause}")

    @functools.cache
    def growth(value: float) -> float:
        discarded: list[AggsimWarning] = []  # they would come once for each value
        try:
            changed = with_assignments(document, [f"{key}={value!r}"], "--critical")
            found = analyse(Spec(changed, discarded), allow_oscillation=True, sign_only=True)
        except InputError as error:
            raise InputError(f"{error} (with {key} = {value:.6g})") from None
        if found.stable is None:
            raise refusal(f"at {value:.6g}, stability rests on modes too short to examine")
        # Modes that neither grow nor decay count as stable, and must not pass for the root.
        largest = max(abs(float(found.dispersion.growth[0])), 1e-100)
        return -largest if found.stable else largest

    low, high = sorted((float(low), float(high)))
    if not -math.inf < low < high < math.inf:
        raise refusal("LOW and HIGH must be two different finite numbers")
    if key in resolve_parameters(document) and key not in Experiment.model_fields:
        raise refusal(f"a parameter is named in full, as parameters.{key}")
    if (growth(low) > 0) == (growth(high) > 0):
        both = "unstable" if growth(low) > 0 else "stable"
        raise refusal(
            f"the uniform state is {both} at both {low:g} and {high:g}; "
            "give a range with one stable end and one unstable end"
        )
    return float(brentq(growth, low, high, xtol=1e-14 * (high - low), rtol=1e-9, maxiter=500))


def read_key_range(spec: Spec, text: str) -> tuple[str, float, float]:
    """Parse KEY=LOW,HIGH into the key and two numbers, which may use the spec's parameters."""
    key, _, ends = text.partition("=")
    if not key.strip() or ends.count(",") != 1:
        raise InputError(f"--critical {text}: write KEY=LOW,HIGH, such as parameters.D=0.1,2")
    try:
        low, high = (to_number(end, spec.keys.parameters) for end in ends.split(","))
    except ValueError as error:
        raise InputError(f"--critical {text}: {error}") from None
    return key.strip(), low, high
