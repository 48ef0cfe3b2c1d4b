"""Time aggsim beside a plain script and py-pde, each as a ratio in one run.

    python scripts/benchmark.py [PART...]

Without names it does all parts, which takes about an hour. Use an idle machine.
"""

import argparse
import warnings

from benchmarks import accuracy, costs, fields, fitting, particles, steady, stiff

import aggsim

PARTS = {
    part.__name__: part
    for part in (
        *(accuracy.precision, accuracy.implicit, accuracy.schemes, stiff.scripts),
        *(particles.collapse, particles.patterns, particles.many, particles.agents),
        *(steady.diagram, steady.plane),
        *(costs.steps, costs.variants, costs.estimate, costs.scaling),
        *(costs.ring, costs.length, costs.sweep, costs.distance),
        fitting.fit,
        fields.fields,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    chosen = parser.parse_args().parts or list(PARTS)
    if unknown := set(chosen) - set(PARTS):
        parser.error(f"{unknown.pop()} is not one of {', '.join(PARTS)}")
    warnings.simplefilter("ignore", aggsim.AggsimWarning)
    for name in chosen:
        print(f"\n{name}: {PARTS[name].__doc__}", flush=True)
        PARTS[name]()
