"""The command line, run as `python -m aggsim`."""

from aggsim.cli import main

if __name__ == "__main__":
    main(prog_name="aggsim")
