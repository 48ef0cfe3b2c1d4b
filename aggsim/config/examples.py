"""The experiment files that ship with the package."""

from pathlib import Path


def examples() -> dict[str, Path]:
    """Return the path of each shipped experiment, by its name."""
    package = Path(__file__).parent.parent
    # A wheel holds them inside the package, a checkout beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}
