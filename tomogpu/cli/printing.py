"""Printing that text from a user's files cannot turn into commands for the terminal."""

import click


def one_line(text: object) -> str:
    """Return a text with its line ends as spaces, and its other control characters spelt out."""
    return "".join(c if c.isprintable() else " " if c.isspace() else ascii(c)[1:-1] for c in str(text))


def echo(text: object, err: bool = False) -> None:
    """Print one line."""
    click.echo(one_line(text), err=err)
