"""A result as an xarray Dataset, and as a table in a notebook."""

import html
import re
from typing import Any

from aggsim.arrays import Array


def dataset(variables: dict[str, Array], t: Array, centers: list[Array], **attributes: Any) -> Any:
    """Return an xarray Dataset of arrays [t, ..., x], given the cell centres with x first.

    An attribute that is None is left out, as netCDF cannot store it.
    """
    try:
        import xarray
    except ImportError:
        raise ImportError("to_xarray needs xarray; install it with `pip install xarray`") from None

    coordinates = {"t": t} | dict(reversed(list(zip("xyz", centers, strict=False))))
    return xarray.Dataset(
        {name: (tuple(coordinates), values) for name, values in variables.items()},
        coordinates,
        {name: value for name, value in attributes.items() if value is not None},
    )


def html_table(title: str, fields: dict[str, str], details: str) -> str:
    """Return HTML for a titled table of fields, with the experiment's text folded below it."""
    # Cell means that stand in the experiment may take megabytes, which the notebook would keep.
    details = re.sub(r"(?m)^(.{1000}).+", r"\1 …", details)
    left = 'style="text-align: left"'
    rows = "".join(
        f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(text)}</td></tr>"
        for name, text in fields.items()
    )
    # The classes keep MathJax from reading a title's dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><strong>{html.escape(title)}</strong>'
        f"<table>{rows}</table><details><summary>experiment</summary>"
        f"<pre>{html.escape(details)}</pre></details></div>"
    )
