"""A convergence study as text, CSV, JSON, Markdown or LaTeX."""

import csv
import io
from collections.abc import Callable

from aggsim.studies.convergence.study import ConvergenceStudy
from aggsim.studies.escaping import latex_text, markdown_text
from aggsim.studies.formats import json_text

# The heading of each scheme's columns.
SCHEME_LABELS = {
    "lxf1": "1st LxF",
    "upwind1": "1st upw",
    "lxf2": "2nd LxF",
    "upwind2": "2nd upw",
    "bulk1": "1st bulk",
    "bulk2": "2nd bulk",
    "auto": "auto",
}
# Each metric's symbol in LaTeX.
_LATEX_METRICS = {"d1": "$d_1$", "d2": "$d_2$", "l1": "$L^1$", "linf": r"$L^\infty$"}


def _table_rows(study: ConvergenceStudy) -> list[list[str]]:
    """Return a line for each mesh: n, then the error and the order of each scheme."""
    lines = []
    for rows in zip(*study.by_scheme().values(), strict=True):
        lines.append([str(rows[0].cells)])
        for row in rows:
            lines[-1] += [f"{row.error:.2e}", "" if row.order is None else f"{row.order:.2f}"]
    return lines


def _labels(study: ConvergenceStudy) -> list[str]:
    return [SCHEME_LABELS.get(scheme, scheme) for scheme in study.by_scheme()]


def _footnote(study: ConvergenceStudy) -> str:
    note = f"Errors at t = {study.final_time:g}. Reference: {study.reference}."
    gap = max((row.error.upper / row.error - 1 for row in study.rows if row.error), default=0)
    return f"{note} Each {study.metric} is within {gap:.1%} of its bounds." if gap else note


def format_text(study: ConvergenceStudy) -> str:
    """Return the study as a table of errors and orders, aligned for a terminal."""
    labels, body = _labels(study), _table_rows(study)
    width = len(body[-1][0])
    lines = [study.title, "", " " * width + "".join(f"   {label:^14}" for label in labels)]
    for n, *cells in [["n", *[study.metric, "OOC"] * len(labels)], *body]:
        pairs = zip(cells[::2], cells[1::2], strict=True)
        columns = "".join(f"   {error:>8} {order:>5}" for error, order in pairs)
        lines.append(f"{n:>{width}}{columns}")
    return "\n".join(line.rstrip() for line in [*lines, "", _footnote(study), ""])


def format_markdown(study: ConvergenceStudy) -> str:
    """Return the study as a Markdown table of errors and orders."""
    header = ["n", *(cell for name in _labels(study) for cell in (f"{name} {study.metric}", "OOC"))]
    table = [
        f"| {' | '.join(line)} |" for line in [header, ["--:"] * len(header), *_table_rows(study)]
    ]
    title = [f"**{markdown_text(study.title)}**", ""] if study.title else []
    return "\n".join([*title, *table, "", markdown_text(_footnote(study)), ""])


def format_latex(study: ConvergenceStudy) -> str:
    """Return the study as a LaTeX table with a caption, which needs no packages."""
    labels = _labels(study)
    lines = [
        ["", *(rf"\multicolumn{{2}}{{c|}}{{{label}}}" for label in labels)],
        ["$n$", *[_LATEX_METRICS[study.metric], "OOC"] * len(labels)],
        *_table_rows(study),
    ]
    schemes, header, *body = (" & ".join(line) + r" \\" for line in lines)
    caption = latex_text(". ".join(filter(None, [study.title.rstrip("."), _footnote(study)])))
    return "\n".join(
        [
            r"\begin{table}",
            r"\centering",
            rf"\begin{{tabular}}{{|r|{'cr|' * len(labels)}}}",
            *(r"\hline", schemes, header, r"\hline", *body, r"\hline"),
            r"\end{tabular}",
            rf"\caption{{{caption}}}",
            "\\end{table}\n",
        ]
    )


def format_csv(study: ConvergenceStudy) -> str:
    """Return the study as CSV, with a line for each scheme on each mesh."""
    records, text = study.records(), io.StringIO()
    writer = csv.DictWriter(text, max(map(list, records), key=len), lineterminator="\n")
    writer.writeheader()
    writer.writerows(records)
    return text.getvalue()


def format_json(study: ConvergenceStudy) -> str:
    """Return the study as a JSON object, with its settings and its rows."""
    return json_text(study._asdict() | {"rows": study.records()})


# The formats of a table, by the names that users give.
FORMATS: dict[str, Callable[[ConvergenceStudy], str]] = {
    "text": format_text,
    "csv": format_csv,
    "json": format_json,
    "markdown": format_markdown,
    "latex": format_latex,
}
