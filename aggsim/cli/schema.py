"""`aggsim schema`: the JSON Schema of experiment files."""

import click

from aggsim.cli.terminal import print_json


@click.command("schema")
def command() -> None:
    """Print the JSON Schema of experiment files, for editors.

    \b
    Example:
      aggsim schema > aggsim.schema.json
    """
    from aggsim.config.schema import json_schema

    print_json(json_schema())
