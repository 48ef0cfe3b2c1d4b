"""An XDMF file, which holds the grid and points into the HDF5 file for the densities.

ParaView's default reader does not follow a HyperSlab into the dataset of all snapshots. So a small
side file has an HDF5 virtual dataset for each snapshot, and the XDMF file names those.
"""

import hashlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import h5py

from aggsim.storage.layout import snapshot_names
from aggsim.storage.replacing import replacing, require_not_input, require_writable, write_text
from aggsim.storage.result import Result

# The endings of a name that ask for XDMF.
SUFFIXES = (".xdmf", ".xmf")
# Added to the name of the XDMF file. With .h5, a pattern such as *.h5 would take it for a result.
SIDE_SUFFIX = ".links"


def write_xdmf(result: Result, indices: Sequence[int], output: Path) -> None:
    """Write some snapshots as XDMF, and beside it the side file."""
    assert result.path
    target = Path(os.path.realpath(output))
    side = target.with_name(_side_name(target.name))
    require_writable(output)
    require_not_input(side, [result.path])
    with replacing(side) as draft:
        _write_links(result, indices, draft)
    write_text(output, _xdmf_text(result, indices, side.name))


def _side_name(name: str) -> str:
    """Return the name of the side file of an XDMF file, in plain characters.

    A colon ends a file's name in XDMF, and one reader drops a leading ρ.
    """
    plain = re.sub(r"[^A-Za-z0-9=._+-]", "_", name)
    if plain != name:
        plain += "." + hashlib.sha256(os.fsencode(name)).hexdigest()[:8]
    return plain + SIDE_SUFFIX


def _write_links(result: Result, indices: Sequence[int], path: Path) -> None:
    """Write the side file, with a virtual dataset for each density of each snapshot.

    HDF5 looks for a relative source beside the side file, so the folder can be moved.
    """
    assert result.path
    source = os.path.relpath(os.path.realpath(result.path), path.parent)
    shape = result.mesh.shape
    cells = (1,) * (3 - len(shape)) + shape
    with h5py.File(path, "w") as file:
        for name in snapshot_names(result.spec):
            # In the name of a source, % starts a pattern.
            series = h5py.VirtualSource(source.replace("%", "%%"), name, (len(result.t), *shape))
            for index in indices:
                snapshot = h5py.VirtualLayout(cells, "f8")
                snapshot[...] = series[index]
                # If the result is missing HDF5 gives this value, and 0 would pass for a density.
                file.create_virtual_dataset(f"{name}/{index}", snapshot, fillvalue=float("nan"))


def _words(numbers: Sequence[float]) -> str:
    """Join numbers by spaces, as XDMF lists them."""
    return " ".join(map(str, numbers))


def _data(parent: Element, shape: Sequence[int], form: str, text: str) -> None:
    """Add an array of doubles to an element: its numbers for "XML", or their place for "HDF"."""
    keys = {"Dimensions": _words(shape), "NumberType": "Float", "Precision": "8", "Format": form}
    SubElement(parent, "DataItem", keys).text = text


def _xdmf_text(result: Result, indices: Sequence[int], side: str) -> str:
    """Return the XML that describes some snapshots as a series in time on a 3D grid.

    A missing axis is one cell thick: VTK's reader gives a flat grid no cell values.
    """
    mesh = result.mesh
    missing, thickness = 3 - mesh.dimension, min(mesh.spacing)
    # All of these have z first.
    cells = [1] * missing + list(mesh.shape)
    origin = [-thickness / 2] * missing + [low for low, _ in mesh.domain[::-1]]
    spacing = [thickness] * missing + list(mesh.spacing[::-1])
    root = Element("Xdmf", Version="2.0")
    in_time = {"Name": "aggsim", "GridType": "Collection", "CollectionType": "Temporal"}
    series = SubElement(SubElement(root, "Domain"), "Grid", in_time)
    for index in indices:
        snapshot = SubElement(series, "Grid", Name="cells", GridType="Uniform")
        SubElement(snapshot, "Time", Value=str(float(result.t[index])))
        nodes = _words([n + 1 for n in cells])
        SubElement(snapshot, "Topology", TopologyType="3DCoRectMesh", Dimensions=nodes)
        geometry = SubElement(snapshot, "Geometry", GeometryType="ORIGIN_DXDYDZ")
        for vector in (origin, spacing):
            _data(geometry, [3], "XML", _words(vector))
        for name in snapshot_names(result.spec):
            keys = {"Name": name, "AttributeType": "Scalar", "Center": "Cell"}
            _data(SubElement(snapshot, "Attribute", keys), cells, "HDF", f"{side}:/{name}/{index}")
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(root, "unicode")}\n'
