"""`aggsim schema`: the JSON Schema of experiment files."""

import json

import click


@click.command("schema")
def command() -> None:
    """Print the JSON Schema of experiment files, for editors.

    \b
    Example:
      aggsim schema > aggsim.schema.json
    """
    from aggsim.config.schema import json_schema

    click.echo(json.dumps(json_schema(), indent=2))
