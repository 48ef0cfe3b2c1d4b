"""`aggsim examples`: the experiments that come with the package."""

import click

from aggsim.cli import options
from aggsim.cli.terminal import print_labelled_lines
from aggsim.config.examples import example_data, examples
from aggsim.errors import InputError


@click.command("examples")
@click.argument("name", required=False, shell_complete=options.complete_example)
def command(name: str | None) -> None:
    """List the shipped experiments, or print one, or the data of one.

    \b
    Example:
      aggsim examples ring > mine.yaml
    """
    shipped = examples()
    if name is None:
        from aggsim.config.yaml_reader import read_document

        print_labelled_lines(
            {name: read_document(path).tree["title"] for name, path in shipped.items()}
        )
    elif path := (shipped | example_data()).get(name.lower().removesuffix(".yaml")):
        click.echo(path.read_bytes(), nl=False)
    else:
        from aggsim.config.values import suggest

        raise InputError(f"there is no example {name!r}; {suggest(name, shipped)}")
