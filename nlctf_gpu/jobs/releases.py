"""Results and unfinished work of earlier releases, whose defaults may have been other than today's."""

from dataclasses import asdict, replace

from ..methods import METHODS
from ..settings import Settings
from .recipe import RELEASE, Recipe

# For each earlier release and method, the defaults that differ from today's.
_FORMER_DEFAULTS: dict[str, dict[str, dict[str, object]]] = {
    "0.1.0": {"nlctf": {"patch": 6, "matches": 50, "window": 80}},
}


def is_of_earlier_release(stored: Recipe) -> bool:
    return str(stored.get(RELEASE)) in _FORMER_DEFAULTS


def former_options(recipe: Recipe, stored: Recipe) -> dict[str, object]:
    """Where both recipes have their own release's default, and those differ: the stored value."""
    method = recipe["method"]
    former = _FORMER_DEFAULTS.get(str(stored.get(RELEASE)), {}).get(method, {})
    today = asdict(METHODS[method].options_type())
    return {
        name: value
        for name, value in former.items()
        if (stored.get(f"options.{name}"), recipe[f"options.{name}"]) == (value, today[name])
    }


def as_it_was_meant(recipe: Recipe, stored: Recipe) -> Recipe:
    """`recipe` with the options that the same command had in the release of `stored`."""
    return recipe | {f"options.{name}": value for name, value in former_options(recipe, stored).items()}


def settings_to_continue(settings: Settings, recipe: Recipe, stored: Recipe) -> Settings | None:
    """The settings that finish the work of `stored`, if an earlier release began it for the same command."""
    if (
        is_of_earlier_release(stored)
        and as_it_was_meant(recipe, stored) | {RELEASE: stored[RELEASE]} == stored
    ):
        return replace(settings, options=replace(settings.options, **former_options(recipe, stored)))
    return None
