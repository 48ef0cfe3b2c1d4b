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
import numpy as np

from aggsim.arrays import Array
from aggsim.storage.layout import snapshot_names
from aggsim.storage.reader import is_result
from aggsim.storage.replacing import replacing, require_not_input
from aggsim.storage.result import Result

# The endings of a name that ask for XDMF.
XDMF_SUFFIXES = (".xdmf", ".xmf")
# Added to the name of the XDMF file. With .h5, a pattern such as *.h5 would take it for a result.
SIDE_SUFFIX = ".links"


def write_xdmf(result: Result, indices: Sequence[int], output: Path) -> None:
    """Write some snapshots as XDMF, and beside it the side file."""
    assert result.path
    target = Path(os.path.realpath(output))
    side = target.with_name(_sidecar_file_name(target.name))
    require_not_input(side, [result.path])
    # Both are written before either takes its place, so a full disk leaves the old pair.
    with replacing(output) as draft, replacing(side, may_be_hdf5=not is_result(side)) as links:
        _write_virtual_datasets(result, indices, links)
        draft.write_text(_xdmf_text(result, indices, side.name), encoding="utf-8", errors="replace")


def _sidecar_file_name(name: str) -> str:
    """Return the name of the side file of an XDMF file, in plain characters.

    A colon ends a file's name in XDMF, and one reader drops a leading ρ.
    """
    plain = re.sub(r"[^A-Za-z0-9=._+-]", "_", name)
    if plain != name:
        plain += "." + hashlib.sha256(os.fsencode(name)).hexdigest()[:8]
    return plain + SIDE_SUFFIX


def _write_virtual_datasets(result: Result, indices: Sequence[int], path: Path) -> None:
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


def _space_separated(numbers: Sequence[float]) -> str:
    """Join numbers by spaces, as XDMF lists them."""
    return " ".join(map(str, numbers))


def _add_data_item(parent: Element, shape: Sequence[int], form: str, text: str) -> None:
    """Add an array of doubles to an element: its numbers for "XML", or their place for "HDF"."""
    keys = {
        "Dimensions": _space_separated(shape),
        "NumberType": "Float",
        "Precision": "8",
        "Format": form,
    }
    SubElement(parent, "DataItem", keys).text = text


def _add_mesh(grid: Element, edges: list[Array]) -> None:
    """Add the topology and the geometry of a 3D mesh to a grid, given its edges with x first.

    Equal cells are given by an origin and a spacing, since ParaView renders such a grid fastest.
    """
    uniform = [np.linspace(axis[0], axis[-1], len(axis), retstep=True) for axis in edges]
    topology, geometry, vectors = "3DRectMesh", "VXVYVZ", [axis.tolist() for axis in edges]
    if all(np.array_equal(axis, nodes) for axis, (nodes, _) in zip(edges, uniform, strict=True)):
        topology, geometry = "3DCoRectMesh", "ORIGIN_DXDYDZ"
        vectors = [[axis[0] for axis in edges[::-1]], [step for _, step in uniform[::-1]]]
    nodes = _space_separated([len(axis) for axis in edges[::-1]])
    SubElement(grid, "Topology", TopologyType=topology, Dimensions=nodes)
    element = SubElement(grid, "Geometry", GeometryType=geometry)
    for vector in vectors:
        _add_data_item(element, [len(vector)], "XML", _space_separated(vector))


def _xdmf_text(result: Result, indices: Sequence[int], side: str) -> str:
    """Return the XML that describes some snapshots as a series in time on a 3D grid.

    A missing axis is one cell thick: VTK's reader gives a flat grid no cell values.
    """
    mesh = result.mesh
    edges = mesh.edges + [np.array([-0.5, 0.5]) * mesh.resolution] * (3 - mesh.dimension)
    cells = [len(axis) - 1 for axis in edges[::-1]]
    root = Element("Xdmf", Version="2.0")
    in_time = {"Name": "aggsim", "GridType": "Collection", "CollectionType": "Temporal"}
    series = SubElement(SubElement(root, "Domain"), "Grid", in_time)
    for index in indices:
        snapshot = SubElement(series, "Grid", Name="cells", GridType="Uniform")
        SubElement(snapshot, "Time", Value=str(float(result.t[index])))
        _add_mesh(snapshot, edges)
        for name in snapshot_names(result.spec):
            keys = {"Name": name, "AttributeType": "Scalar", "Center": "Cell"}
            _add_data_item(
                SubElement(snapshot, "Attribute", keys), cells, "HDF", f"{side}:/{name}/{index}"
            )
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{ElementTree.tostring(root, "unicode")}\n'
