"""Open XDMF exports in ParaView, and compare what it shows with the HDF5 files.

Needs ParaView's `pvpython` on the PATH, or named as the argument. On Debian, the packages paraview
and python3-paraview have one that needs no display.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

# No two axes have the same length, number of cells or spacing.
DOMAIN, CELLS = [[1, 5], [-2, 1], [0.5, 1.5]], [12, 7, 5]
NAMES = ("rho", "rho_a", "rho_b")
# It runs in ParaView's own Python, and writes what each reader shows as JSON.
IN_PARAVIEW = """
import json, sys
from paraview import servermanager, simple

def shown(reader):
    times = reader.TimestepValues
    snapshots = []
    for time in [times] if isinstance(times, float) else list(times) or [None]:
        reader.UpdatePipeline(time)
        mesh = reader.GetClientSideObject().GetOutputDataObject(0)
        while mesh.IsA("vtkMultiBlockDataSet"):
            mesh = mesh.GetBlock(0)
        cells, data = range(mesh.GetNumberOfCells()), mesh.GetCellData()
        arrays = [data.GetArray(k) for k in range(data.GetNumberOfArrays())]
        snapshots.append({
            "time": time,
            "spacing": mesh.GetSpacing(),
            "bounds": [list(mesh.GetCell(k).GetBounds()) for k in cells],
            "arrays": {one.GetName(): [one.GetValue(k) for k in cells] for one in arrays},
        })
    return {"reader": reader.GetXMLName(), "snapshots": snapshots}

found = {
    path: [shown(simple.OpenDataFile(path)), shown(simple.XDMFReader(FileNames=[path]))]
    for path in sys.argv[2:]
}
version = servermanager.vtkSMProxyManager.GetParaViewSourceVersion()
with open(sys.argv[1], "w") as file:
    json.dump([version, found], file)
"""


def aggsim(*arguments):
    command = [sys.executable, "-m", "aggsim", *map(str, arguments)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def export(folder, dimension):
    """Return the result and its exports, relative to the folder, with the snapshots of each."""
    config, result = folder / "config.yaml", Path(f"ρ & <{dimension}>: 5%b.h5")
    slope = " + ".join(["x^2", "3*y", "7*z"][:dimension])
    keys = {
        "species": {"a": {"initial": f"9 + {slope}", "reaction": "a"}, "b": {"initial": "x"}},
        "mass": "given",
        "grid": {"domain": DOMAIN[:dimension], "cells": CELLS[:dimension]},
        "final_time": 0.7,
        "output": {"times": [0.1, 1 / 3]},
    }
    config.write_text(json.dumps(keys))
    aggsim("run", config, "-o", folder / result, "--no-estimate")
    whole, single = Path("elsewhere", f"ρ & {dimension}.xdmf"), Path(f"{dimension}.xmf")
    aggsim("export", folder / result, "-o", folder / whole)
    aggsim("export", folder / result, "-o", folder / single, "--time", 0.1)
    return [(dimension, result, whole, [0, 1, 2, 3]), (dimension, result, single, [1])]


def compare(snapshots, result, indices, dimension):
    spacing = [(high - low) / n for (low, high), n in zip(DOMAIN, CELLS, strict=True)][:dimension]
    with h5py.File(result) as file:
        np.testing.assert_array_equal([one["time"] for one in snapshots], file["t"][indices])
        axes = [file[name][:] if name in file else [0] for name in "zyx"]
        centres = np.stack(np.meshgrid(*axes, indexing="ij")[::-1], axis=-1).reshape(-1, 3)
        for index, one in zip(indices, snapshots, strict=True):
            np.testing.assert_allclose(one["spacing"][:dimension], spacing, rtol=1e-13)
            found = np.reshape(one["bounds"], (-1, 3, 2)).mean(axis=-1)
            np.testing.assert_allclose(found, centres, rtol=0, atol=1e-13)
            assert sorted(one["arrays"]) == sorted(NAMES), f"it shows {list(one['arrays'])}"
            for name in NAMES:
                np.testing.assert_array_equal(one["arrays"][name], file[name][index].ravel())


def check(pvpython, folder, exports):
    with tempfile.TemporaryDirectory() as elsewhere:
        script, answer = Path(elsewhere, "look.py"), Path(elsewhere, "shown.json")
        script.write_text(IN_PARAVIEW)
        paths = [str(folder / output) for _, _, output, _ in exports]
        subprocess.run([pvpython, script, answer, *paths], check=True, cwd=elsewhere)
        version, found = json.loads(answer.read_text())
    for path, (dimension, result, _, indices) in zip(paths, exports, strict=True):
        for shown in found[path]:
            compare(shown["snapshots"], folder / result, indices, dimension)
        default, other = (shown["reader"] for shown in found[path])
        print(
            f"{folder.name}, {dimension}D, {len(indices)} time(s): values, spacings and times "
            f"agree in {default} (the default) and {other} of {version}"
        )


def main():
    pvpython = shutil.which(sys.argv[1] if sys.argv[1:] else "pvpython")
    if pvpython is None:
        sys.exit("ParaView's pvpython is not on the PATH; install it, or name it as the argument")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name, "written")
        folder.mkdir()
        exports = [one for dimension in (1, 2, 3) for one in export(folder, dimension)]
        check(pvpython, folder, exports)
        check(pvpython, folder.rename(Path(name, "moved")), exports)


if __name__ == "__main__":
    main()
