"""Results and unfinished work of earlier releases, whose defaults may have been other than today's."""

from dataclasses import asdict, replace

from ..solver.settings import Settings
from .recipe import RELEASE, Recipe
from .request import Request

# For each earlier release and method, the defaults that differ from today's.
_FORMER_DEFAULTS: dict[str, dict[str, dict[str, object]]] = {
    "0.1.0": {"nlctf": {"patch": 6, "matches": 50, "window": 80}},
}


def _former_options(request: Request, stored: Recipe) -> dict[str, object]:
    """The stored values, where both they and the request's are the defaults of their own release."""
    settings = request.settings
    former = _FORMER_DEFAULTS.get(str(stored.get(RELEASE)), {}).get(settings.method, {})
    asked_for, today = asdict(settings.options), asdict(type(settings.options)())
    return {
        name: value
        for name, value in former.items()
        if name not in request.named_options
        and (stored.get(f"options.{name}"), asked_for[name]) == (value, today[name])
    }


def with_former_defaults(request: Request, recipe: Recipe, stored: Recipe) -> Recipe:
    """The request's `recipe`, with the options that the same command had in the release of `stored`."""
    return recipe | {f"options.{name}": value for name, value in _former_options(request, stored).items()}


def as_released(request: Request, recipe: Recipe, stored: Recipe) -> Recipe:
    """The request's `recipe` as the release of `stored` would have written it, if that is an earlier one."""
    if str(stored.get(RELEASE)) not in _FORMER_DEFAULTS:
        return recipe
    return with_former_defaults(request, recipe, stored) | {RELEASE: stored[RELEASE]}


def former_settings(request: Request, stored: Recipe) -> Settings:
    settings = request.settings
    return replace(settings, options=replace(settings.options, **_former_options(request, stored)))
