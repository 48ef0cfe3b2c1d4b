"""The experiment files that ship with the package."""

from pathlib import Path


def examples() -> dict[str, Path]:
    """Return the path of each shipped experiment, by its name."""
    package = Path(__file__).parent.parent
    # A wheel holds them inside the package, a checkout beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def example_data() -> dict[str, Path]:
    """Return the path of each table that ships beside an experiment, by the name of its file."""
    tables = (path.with_suffix(".csv") for path in examples().values())
    return {table.name: table for table in tables if table.is_file()}
