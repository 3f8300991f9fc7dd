"""The rules of a reading, through which every step that has ever been corrected is called.

A store or a model can depend on how its files were read before a correction. So that the readers
need no branch for that, a corrected step is a function of its own, called as
`rules.run(step, ...)`, and `compat` makes rules that put the former function in its place.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class ReadingRules:
    """`substitutes` maps each of some steps to a function with the same signature."""

    substitutes: Mapping[Callable, Callable]

    def run(
        self, step: Callable[Arguments, Result], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        """Call `step`, or its substitute if it has one."""
        return self.substitutes.get(step, step)(*args, **kwargs)


def unchanged(value: Result, *_: object) -> Result:
    """Return the first argument. This is the substitute that leaves out a refining step."""
    return value


USUAL_RULES = ReadingRules({})
