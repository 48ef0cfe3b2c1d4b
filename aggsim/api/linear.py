"""The function `aggsim.stability`: linear stability of the uniform state."""

from typing import Any

from aggsim.api.arguments import Config, KeyRange, Overrides, as_key_range, overrides_by_form
from aggsim.config.checked import Spec
from aggsim.studies.stability import analysis


def stability(
    spec: Config, *, overrides: Overrides = None, critical: KeyRange | None = None
) -> dict[str, Any]:
    """Return the uniform state and the growth rates of its small perturbations.

    The keys are those that `aggsim stability --json` prints. `critical` is a key with a range, such
    as ("parameters.D", 0.1, 2), in which to find the value at which stability is lost.
    """
    return analyse_stability(
        analysis.read_spec_without_final_time(spec, *overrides_by_form(overrides)), critical
    )[1]


def analyse_stability(
    spec: Spec, critical: KeyRange | None
) -> tuple[analysis.Stability, dict[str, Any]]:
    """Return the stability analysis of an experiment, and its report with any critical value."""
    if isinstance(critical, str):
        critical = analysis.read_key_range(spec, critical)
    search = None if critical is None else as_key_range(critical, "critical")
    found = analysis.analyse(spec, allow_oscillation=bool(search))
    threshold = {"critical": analysis.critical(spec.document, *search)} if search else {}
    return found, found.as_dict() | threshold
