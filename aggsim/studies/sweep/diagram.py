"""The thresholds at which a sweep's uniform state loses stability, which its picture marks."""

from collections.abc import Sequence

import numpy as np

from aggsim.config.checked import Spec
from aggsim.config.document import Document
from aggsim.errors import AggsimError, listening
from aggsim.storage.layout import FINISHED
from aggsim.storage.reader import open_result
from aggsim.studies.sweep.plan import PlannedRun
from aggsim.studies.sweep.record import Record, curves
from aggsim.studies.sweep.summary import Report
from aggsim.studies.sweep.values import Variations, as_numbers

# Each curve's threshold takes a search for a root, so a sweep with more curves gets none.
MAX_THRESHOLD_CURVES = 12
# A density is uniform if it varies by less than this fraction of its peak.
_UNIFORM_TOLERANCE = 1e-6


def make_record(
    document: Document, variations: Variations, runs: Sequence[PlannedRun], carry: bool
) -> Record:
    """Return a sweep's record, with each curve's threshold of instability if it is a diagram."""
    title = document.stem if "title" in variations else document.tree.get("title") or document.stem
    key, members = curves(variations, carry)
    values, thresholds = as_numbers(variations[key]), []
    is_diagram = carry or (runs[0].measures and len(variations) != 2)
    if is_diagram and values and len(members) <= MAX_THRESHOLD_CURVES:
        thresholds = [_threshold(runs[curve[0]].document, key, values) for curve in members]
    return Record(title, variations, [run.path.name for run in runs], carry, thresholds)


def _threshold(document: Document, key: str, values: list[float]) -> float | None:
    """Return the key's value at which the uniform state turns unstable, if one is found."""
    from aggsim.studies.stability.analysis import critical

    try:
        with listening(lambda _: None):  # the runs give the same warnings
            return critical(document, key, min(values), max(values))
    except AggsimError:
        return None


def warn_if_unstable_state_persists(
    record: Record, runs: Sequence[PlannedRun], reports: Sequence[Report]
) -> None:
    """Warn of a chain of carried runs that stays uniform even where that state is unstable."""
    key, members = curves(record.variations, record.carry)
    for chain, threshold in zip(members, record.thresholds, strict=False):
        if threshold is None or not record.carry:
            continue
        values = as_numbers(record.variations[key]) or []
        # A run that lies on the threshold, to six digits, is on neither side.
        sides = {
            np.sign(value - threshold)
            for value, index in zip(values, chain, strict=True)
            if abs(value - threshold) > 1e-6 * abs(threshold)
            and reports[index].status == FINISHED
            and reports[index].steady
            and _is_uniform(runs[index])
        }
        if len(sides) == 2:
            Spec(runs[chain[0]].document).warn(
                "steady-at-once",
                ("noise",),
                f"the carried state stays uniform on both sides of {key} = {threshold:.6g}, though "
                "on one it is unstable; set noise, which applies at each start, or raise it",
            )


def _is_uniform(run: PlannedRun) -> bool:
    """Whether every species is uniform at the end of a run."""
    return all(
        np.ptp(rho) <= _UNIFORM_TOLERANCE * rho.max() for rho in open_result(run.path).densities(-1)
    )
