"""The listing of plugins that `tdlb plugins` prints."""

import inspect

from ..hooks.registry import HOOKS, Offer, registry

_HEADINGS = ("Waveforms", "Fermi expansions", "Observables", "Geometries", "Leads")


def catalogue() -> str:
    """Each offer with its arguments and first line of documentation, by kind and origin."""
    plugins, lines = registry(), []
    for kind, heading in zip(HOOKS, _HEADINGS, strict=True):
        offers = [offer for offer in plugins.offers if offer.kind == kind]
        for origin in dict.fromkeys(offer.origin for offer in offers):
            source = getattr(plugins.scripted.get(origin), "__file__", origin)
            lines.append(f"{heading} from {source}")
            for offer in (offer for offer in offers if offer.origin == origin):
                lines.append(f"  {offer.name}({_arguments(offer)})")
                if summary := (offer.function.__doc__ or "").strip().partition("\n")[0]:
                    lines.append(f"      {summary}")
                if rivals := [o.origin for o in offers if o.name == offer.name and o is not offer]:
                    lines.append(f"      Unusable: {', '.join(rivals)} offers this name too.")
            lines.append("")
    lines += [f"Failed to load {origin}: {why}" for origin, why in plugins.failures.items()]
    return "\n".join(lines).rstrip()


def _arguments(offer: Offer) -> str:
    try:
        parameters = list(inspect.signature(offer.function).parameters.values())
    except ValueError:
        return "..."
    # An observable's first argument is the simulation, which the user does not pass.
    shown = parameters[1:] if offer.kind == "observable" else parameters
    return ", ".join(str(each.replace(annotation=each.empty)) for each in shown)
