"""The problems of tkwant's tutorial, against the answers that tkwant 1.1.0 gave."""

import json

import pytest
from cases import REFERENCE, relative_error
from tkwant_tutorials import TUTORIALS

import tdlb_framework as tdlb

# tkwant was asked for 1e-3, and falls short of it at a band edge and on narrow resonances.
TKWANTS_ERROR = {
    "on_site_ramp": 5e-3,
    "bound_state": 1e-4,
    "graphene_dot": 1e-3,
    "fabry_perot": 1e-6,
}


def answer(name):
    return json.loads((REFERENCE / "tkwant" / f"{name}.json").read_text())


@pytest.mark.parametrize("name", TUTORIALS)
def test_real_leads_agree_with_tkwant(name):
    assert (
        relative_error(TUTORIALS[name]().solved(tol=1e-4), answer(name))
        < 1e-4 + TKWANTS_ERROR[name]
    )


def test_frozen_leads_warn_of_their_error_on_the_cavity():
    with pytest.warns(tdlb.WideBandWarning, match="off by about"):
        result = TUTORIALS["fabry_perot"]().solved(tol=1e-3, energy=-1.0)
    assert relative_error(result, answer("fabry_perot")) > 0.05
