"""The function `aggsim.stability`: linear stability of the uniform state."""

import numbers
import os
from collections.abc import Mapping
from typing import Any

from aggsim.api.runs import checked_overrides
from aggsim.errors import InputError


def stability(
    spec: str | os.PathLike[str] | Mapping[str, Any],
    *,
    overrides: Mapping[str, Any] | None = None,
    critical: str | tuple[str, float, float] | Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Return the uniform state and the growth rates of its small perturbations.

    The keys are those that `aggsim stability --json` prints. `critical` is a key with a range, such
    as ("parameters.D", 0.1, 2), in which to find the value at which stability is lost.
    """
    from aggsim.studies.stability import analysis as study

    checked = study.read_model(spec, changes=checked_overrides(overrides))
    if critical is None:
        return study.analyse(checked).as_dict()
    search = (
        study.read_range(checked, critical)
        if isinstance(critical, str)
        else checked_range(critical, "critical")
    )
    report = study.analyse(checked, may_circle=True).as_dict()
    return report | {"critical": study.critical(checked.document, *search)}


def checked_range(given: object, argument: str) -> tuple[str, float, float]:
    """Return (key, low, high), given that, or (key, (low, high)), or {key: (low, high)}."""
    match list(given.items()) if isinstance(given, Mapping) else given:
        case (str(key), low, high) | (str(key), (low, high)) | [(str(key), (low, high))] if (
            isinstance(low, numbers.Real) and isinstance(high, numbers.Real)
        ):
            return key, float(low), float(high)
    raise InputError(f"{argument}: a key and a range are needed, such as ('parameters.D', 0.1, 2)")
