"""Every name, argument and flag of a released commit still works. Never edit what they had."""

import inspect
import json
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest

from pymc_hb import cli
from pymc_hb.settings import Settings

RELEASES = json.loads((Path(__file__).parents[1] / "runs/saved/interface.json").read_text())


def assert_accepts(function, released):
    """In `released`, = marks a keyword, ? a default, and * and ** what they mark in Python."""
    signature = inspect.signature(getattr(function, "dist", function))
    parameters = [p for p in signature.parameters.values() if p.name != "self"]
    words = [word for word in released.split() if word[0] != "*"]
    positional = [word.strip("?") for word in words if word[0] != "="]
    assert [p.name for p in parameters[: len(positional)]] == positional
    signature = signature.replace(parameters=parameters)
    for chosen in (words, [word for word in words if word[-1] != "?"]):
        keywords = dict.fromkeys(word.strip("=?") for word in chosen if word[0] == "=")
        signature.bind(*(word for word in chosen if word[0] != "="), **keywords)


@pytest.mark.parametrize("commit", RELEASES)
def test_names_and_arguments(commit):
    for name, released in RELEASES[commit]["names"].items():
        package, *parts = name.split(".")
        found = reduce(getattr, parts, import_module(package))
        if released is not None:
            assert_accepts(found, released)
    assert set(RELEASES[commit]["settings"].split()) <= Settings.about().keys()


@pytest.mark.parametrize("commit", RELEASES)
def test_flags(commit):
    for command, flags in RELEASES[commit]["flags"].items():
        arguments = cli._app()[command].assemble_argument_collection()
        assert set(flags.split()) <= {name for argument in arguments for name in argument.names}


@pytest.mark.parametrize("changed", [lambda b, a=0: 0, lambda a, b: 0, lambda a, b=0, *, c: 0])
def test_a_changed_signature_is_caught(changed):
    with pytest.raises((AssertionError, TypeError)):
        assert_accepts(changed, "a b?")
