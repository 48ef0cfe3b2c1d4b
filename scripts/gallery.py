"""Redraw the pictures of the manual, but for those of diagrams.py and benchmark.py.

python scripts/gallery.py [NAME...]
"""

import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

import aggsim
from aggsim.plotting import canvas, figures

DOCS = Path(__file__).parent.parent / "docs"
KINDS = {
    "three_blobs": ["overview", "surface"],
    "three_blobs_exp": ["overview"],
    "one_blob": ["density"],
    "ring": ["density", "radial"],
    "disk": ["density"],
    "broken_ring": ["particles"],
    "blow_up": ["overview"],
    "two_diracs": ["spacetime"],
    "box": ["overview"],
    "granular": ["overview"],
    "semicircle": ["overview"],
    "ball_3d": ["density"],
    "keller_segel_subcritical": ["density"],
    "keller_segel_supercritical": ["overview"],
    "morse_swarm": ["density", "diagnostics"],
    "opinions": ["spacetime"],
    "chemotaxis": ["spacetime"],
    "double_well": ["overview"],
    "phase_transition": ["overview"],
    "travelling_wave": ["overview"],
    "adhesion": ["density"],
    "disk_in_ring": ["density"],
    "run_and_chase": ["spacetime"],
    "keller_segel_parabolic": ["density"],
    "keller_segel_elliptic": ["density"],
    "nonlocal_fisher": ["spacetime"],
    "traffic": ["spacetime"],
    "first_passage": ["overview"],
    "kramers": ["density"],
}
# Pictures that are not of one run, and the commands that draw them as out.png.
TUTORIAL = (DOCS / "tutorials" / "paper-to-figure.md").read_text()
README = (DOCS.parent / "README.md").read_text()
COMMANDS = {
    "readme_overview": ["aggsim run ring.yaml", "aggsim plot ring.h5 -o out.png"],
    "cell_sorting_sheet": [
        "aggsim sweep cell_sorting --vary parameters.cross=0,2,8 -o sorting",
        "aggsim plot sorting --kind density -o out.png",
    ],
    "noisy_ring_particles": [
        "aggsim run noisy_ring -o agents.h5",
        "aggsim run noisy_ring -o equation.h5 --set agents=off",
        "aggsim plot agents.h5 equation.h5 --kind particles -o out.png",
    ],
    "adhesion_dispersion": ["aggsim stability adhesion --plot out.png"],
    "bacteria_fit": ["aggsim fit bacteria bacteria.csv --free D --free chi --free k -o ."],
    "hysteresis_diagram": [
        "aggsim bifurcation hysteresis --vary parameters.K=1.5,2.3 -o hysteresis",
        'aggsim sweep hysteresis --vary "parameters.K=linspace(2.3,1.5,21)" --carry -o runs',
        "aggsim plot hysteresis runs -o out.png",
    ],
    "phase_transition_diagram": [
        "aggsim bifurcation phase_transition --vary parameters.D=0.3,0.6 -o wells",
        "aggsim plot wells -o out.png",
    ],
    "spots_diagram": [
        "aggsim bifurcation spots --vary parameters.supply=3.3,2.6 --branches 5 -o spots",
        "aggsim plot spots -o out.png",
    ],
    "rods_diagram": [
        *re.findall("^aggsim bifurcation .*", TUTORIAL, re.M),
        "aggsim plot rods -o out.png",
    ],
}


def keep(picture, name):
    """With a palette, which makes the file smaller."""
    image = Image.open(picture).convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE)
    image.save(DOCS / "images" / f"{name}.png", optimize=True)
    print(name, flush=True)


def draw(name, folder):
    picture = folder / "out.png"
    if name in COMMANDS:
        for config, page in [("rods.yaml", TUTORIAL), ("ring.yaml", README)]:
            (folder / config).write_text(re.search("```yaml\n(.*?)```", page, re.S)[1])
        for command in COMMANDS[name]:
            subprocess.run([sys.executable, "-m", *shlex.split(command)], cwd=folder, check=True)
        keep(folder / "fit.png" if name.endswith("_fit") else picture, name)
        return
    result = aggsim.run(name, estimate=True)  # for its warnings
    for kind in KINDS[name]:
        with canvas.plot_style():
            canvas.save(figures.draw(kind, [result]), picture, dpi=80)
        keep(picture, f"{name}_{kind}")


if __name__ == "__main__":
    for name in sys.argv[1:] or KINDS | COMMANDS:
        with tempfile.TemporaryDirectory() as scratch:
            draw(name, Path(scratch))
