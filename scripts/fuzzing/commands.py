"""The command lines that one random config goes through, each with random flags."""

from aggsim.cli import main
from aggsim.config.schema import METRICS, SCHEMES

CONFIG = "c.yaml"


def _choices(command, option):
    return next(one for one in main.commands[command].params if one.name == option).type.choices


def command_lines(draw):
    """Return the arguments of each command, in an order in which their input files exist."""

    def flags(*candidates, chance=0.25):
        return [word for text in candidates if draw.chance(chance) for word in text.split()]

    end, name = draw.keys["final_time"], draw.choice(["rho", *draw.species])
    time, species = f"--time {draw.pick(0, end / 3, end)}", f"--species {name}"
    metric = f"--metric {draw.choice(METRICS)}"
    other_grid = f"--set grid.cells={draw.pick(2, 3, 4)}"
    shared = (other_grid, "--force", "--quiet")
    number = draw.pick(*["parameters.a"] * 8, "mass", "diffusion")
    picture = draw.pick("png", "png", "pdf", "svg")
    movie = "gif" if draw.chance(0.15) else picture

    is_profile = len(draw.axes) == 1 and draw.chance(0.5)
    rows = [(end * k / 2, x) for k in (1, 2) for x in (0.1, 0.4, 0.8)]
    columns = "x=place,rho=value" if is_profile else "mass=value"
    draw.files["data.csv"] = "t,place,value\n" + "".join(f"{t},{x},{1 - x / 2}\n" for t, x in rows)
    data = draw.pick(["run.h5"], ["data.csv", "--columns", columns])

    kinds = _choices("plot", "kind")
    unfit = {"x": ("surface", "radial"), "xy": ("spacetime",), "xyz": ("spacetime", "surface")}
    unfit = [*unfit[draw.axes], *["measures"] * ("measures" not in draw.keys)]
    unfit += ["particles"] * (draw.method == "grid")
    kind = draw.choice([one for one in kinds if one not in unfit or draw.chance(0.1)])
    sources = draw.pick(*["run.h5"] * 5, *["run.h5 other.h5"] * 2, "steady.h5", "sweep", "diagram")
    if sources in ("sweep", "diagram", "steady.h5"):
        kind = draw.pick("overview", "overview", "density", kind)
    vary = draw.pick(*[f"{number}=0.5,1"] * 3, "grid.cells=2,3", "order=1,2")

    lines = [
        [f"run {CONFIG} --check", *flags("--json", "--tolerance 0.1")],
        [f"run {CONFIG} -o run.h5", *flags("--json", "--quiet", "--force", "--threads 1")],
        [f"run {CONFIG} -o run.h5 --resume --no-estimate --set final_time={1.5 * end}"],
        [f"run {CONFIG} -o other.h5 --no-estimate", *flags(other_grid, chance=0.8)],
        ["info run.h5", *flags("--json", "--spec")],
        ["export run.h5", *draw.pick(["--history"], flags(time, "-o run.xdmf", chance=0.5))],
        ["compare run.h5 other.h5", *flags(time, metric, species, "--json")],
        [
            f"convergence {CONFIG}",
            *flags("--cells 2,3", f"--schemes {draw.choice([*SCHEMES])}", metric, other_grid),
            *flags(f"--format {draw.choice(_choices('convergence', 'form'))}", "-o table.txt"),
            *flags(f"--plot errors.{picture}", "--threads 1", chance=0.1),
        ],
        [
            f"sweep {CONFIG} -o sweep --vary {vary}",
            *flags("--carry", "--no-estimate", chance=0.6),
            *flags(*shared, "--threads 1"),
        ],
        [
            f"stability {CONFIG}",
            *flags("--json", other_grid),
            *flags(f"--critical {number}=0.01,5", f"--plot growth.{picture}", chance=0.15),
        ],
        [
            f"steady {draw.pick(CONFIG, CONFIG, CONFIG, 'run.h5')} -o steady.h5",
            *flags(*shared, "--json", "--from other.h5"),
        ],
        [
            f"bifurcation {CONFIG} -o diagram --vary {number}=0.9,1 --branches 2",
            *flags(*shared, "--json", "--from other.h5"),
        ],
        [
            f"fit {CONFIG} --max-runs 3 --free {number}{draw.pick('', '=0.01,5')}",
            *data,
            *flags(*shared, "--json", "--threads 1", "-o fitted"),
        ],
        [
            f"plot {sources} --kind {kind}",
            *flags(draw.pick(species, *(f"--field {one}" for one in draw.fields)), time, "--log"),
            *flags(f"-o picture.{movie}"),
        ],
        *([line] for line in ("examples", "examples box", "schema") if draw.chance(0.02)),
    ]
    return [" ".join(line).split() for line in lines]
