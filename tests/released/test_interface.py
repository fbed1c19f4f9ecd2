"""A program written against a released version keeps working. Never edit the stored records."""

import json
from pathlib import Path

import pytest
from signatures import interface

from tdlb_framework.hooks.registry import registry

RECORDS = sorted((Path(__file__).parents[1] / "stored").glob("interface_*.json"))
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")
# Defaults that now stand for "not given", and act as the released value does.
UNSET = {("from_kwant", "spin_degeneracy")}


@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.stem)
def test_every_released_call_still_binds_in_the_same_way(record):
    today = interface(registry().offers)
    for name, released in json.loads(record.read_text()).items():
        assert name in today, f"{name} is gone"
        now = {each[0]: (place, *each[1:]) for place, each in enumerate(today[name])}
        for place, (argument, kind, default) in enumerate(released):
            assert argument in now, f"{name} has lost {argument}"
            new_place, new_kind, new_default = now.pop(argument)
            assert new_kind == kind, f"{name}: {argument} is now {new_kind}"
            assert "POSITIONAL" not in kind or new_place == place, f"{name}: {argument} has moved"
            assert default in (None, new_default) or (name, argument) in UNSET, (name, argument)
        for argument, (_, kind, default) in now.items():
            assert default is not None or kind in VARIADIC, f"{name} now requires {argument}"
