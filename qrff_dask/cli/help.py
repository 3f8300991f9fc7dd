"""`--help` with its flags in sections, the commonly needed ones first."""

import functools
from collections.abc import Callable
from enum import Enum
from typing import Any

import click

Decorator = Callable[[Callable], Callable]


class Section(Enum):
    """In the order of the help. A plain `click.option` goes in the first."""

    COMMON = "Options"
    COLUMNS = "Columns"
    CODES = "Codes"
    TRAINING = "Training"
    KERNEL = "Fixed kernel"
    QUANTIZER = "Noise shaping"
    FILES = "File format, where it is in doubt"
    RUNNING = "Cluster and storage"


class _Option(click.Option):
    def __init__(self, *arguments: Any, section: Section, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.section = section


def option(section: Section, *names: str, **settings: Any) -> Decorator:
    """`click.option`, shown in a section."""
    return click.option(*names, cls=_Option, section=section, **settings)


def options(*decorators: Decorator) -> Decorator:
    """Several options as one decorator."""
    return lambda function: functools.reduce(lambda f, d: d(f), reversed(decorators), function)


class SectionedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for section in Section:
            records = [
                record
                for parameter in self.get_params(ctx)
                if isinstance(parameter, click.Option)
                and getattr(parameter, "section", Section.COMMON) is section
                and (record := parameter.get_help_record(ctx))
            ]
            if records:
                with formatter.section(section.value):
                    formatter.write_dl(records)
