"""Programs written for a release keep working. Its interface may grow, and may not change."""

import json

import numpy as np
import pytest

from tests import promises
from tests.manual import ROOT

RELEASES = [ROOT / f"tests/fixtures/release-{number}" for number in (1, 2)]


def pinned(part):
    """The entries of every release, as pairs of a name and what was pinned for it."""
    for release in RELEASES:
        yield from json.loads((release / f"{part}.json").read_text("utf-8")).items()


def broken_calls(then, now):
    """Why a call that suits the parameters `then` could fail or change its meaning `now`."""
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    for place, (name, kind, default) in enumerate(then):
        if name not in by_name:
            yield f"{name} is gone"
            continue
        new_place, new_kind, new_default = by_name.pop(name)
        if kind != "KEYWORD_ONLY" and (new_kind != kind or (new_place != place and "POS" in kind)):
            yield f"{name} has moved"
        if default is not None and new_default != default:
            yield f"{name} defaults to {new_default}, not {default}"
    for name, (_, kind, default) in by_name.items():
        if default is None and not kind.startswith("VAR"):
            yield f"{name} is new and required"


def broken_members(then, now):
    for name, parameters in then.items():
        if name not in now:
            yield f"{name} is gone"
        elif parameters and now[name]:
            yield from (f"{name}: {why}" for why in broken_calls(parameters, now[name]))


def test_the_comparison_finds_each_kind_of_break():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert not list(broken_calls([a, b], [a, b, ["c", "KEYWORD_ONLY", "2"]]))
    for now in (
        [a],
        [b, a],
        [a, ["b", "KEYWORD_ONLY", "1"]],
        [a, ["b", b[1], "2"]],
        [a, b, ["c", "KEYWORD_ONLY", None]],
    ):
        assert list(broken_calls([a, b], now))


def test_public_names_keep_their_signatures_members_and_bases():
    names = promises.names()
    for name, then in pinned("names"):
        now = names[name]
        assert list(broken_calls(then["parameters"], now["parameters"])) == [], name
        assert list(broken_members(then["members"], now["members"])) == [], name
        assert set(then["bases"]) <= set(now["bases"]), name


@pytest.mark.slow
def test_results_and_fitted_estimators_keep_their_attributes():
    results = promises.returned()
    for name, then in pinned("returned"):
        assert list(broken_members(then, results[name])) == [], name


def test_commands_keep_their_flags():
    commands = promises.commands()
    for name, flags in pinned("commands"):
        for flag, then in flags.items():
            now = commands[name][flag]
            assert set(then.pop("choices")) <= set(now["choices"]), (name, flag)
            assert then == {key: now[key] for key in then}, (name, flag)
        required = {flag for flag, facts in commands[name].items() if facts["required"]}
        assert required <= set(flags), name


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_the_same_call_gives_the_same_codes(release):
    """Another machine's BLAS may round otherwise, and so flip a value that lies on a threshold."""
    codes = promises.codes()
    with np.load(release / "codes.npz") as pins:
        for name, then in pins.items():
            assert codes[name].shape == then.shape, name
            if name == "Unquantized()":
                np.testing.assert_allclose(codes[name].view("<f4"), then.view("<f4"), atol=1e-5)
            else:
                assert np.mean(codes[name] != then) < 0.002, name
