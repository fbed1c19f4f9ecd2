"""Built-in leads with a finite band."""

from collections.abc import Callable
from typing import Any

import tdlb_framework as tdlb


@tdlb.hookimpl
def tdlb_leads() -> dict[str, Callable[..., Any]]:
    return {}
