"""Lets `python -m mcfarm` stand for the command."""

from mcfarm.cli import app

if __name__ == "__main__":
    app(prog_name="mcfarm")
