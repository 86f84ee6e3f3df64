"""Help that speaks of files and numbers, where Typer would print Python's types."""

import re
from typing import Any

from typer.core import TyperCommand

_TYPE = re.compile(r"<(?:list\[)?(\w+)[^>]*>")
_PLACEHOLDERS = {"path": "FILE", "int": "N", "float": "X"}


class PlainCommand(TyperCommand):
    def get_short_help_str(self, limit: int = 45) -> str:
        """The whole first line, which the list of commands then wraps."""
        return (self.help or "").partition("\n")[0]

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return [re.sub(r"[{}]", "", piece).upper() for piece in super().collect_usage_pieces(ctx)]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        for kind, title in (("argument", "Arguments"), ("option", "Options")):
            records = (p.get_help_record(ctx) for p in self.get_params(ctx) if p.param_type_name == kind)
            if rows := [(_without_type(name, kind), text) for name, text in filter(None, records)]:
                with formatter.section(title):
                    formatter.write_dl(rows)


def _without_type(name: str, kind: str) -> str:
    if kind == "argument":
        return _TYPE.sub("", name).strip().upper()
    return _TYPE.sub(lambda match: _PLACEHOLDERS.get(match[1].lower(), "TEXT"), name)
