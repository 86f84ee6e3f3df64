"""What `nlctf info` says of a file that is not yet a scan."""

from contextlib import ExitStack
from pathlib import Path

from .formats import open_contents

_MOST_ITEMS = 200


def describe_foreign_file(path: Path) -> list[tuple[str, str]]:
    with ExitStack() as handles:
        contents = open_contents(str(path), handles)
        items = [item for item in contents.items if item.dangling or item.is_numeric]
        items.sort(key=lambda item: (not item.dangling, -len(item.lengths)))
        lines = [("format", f"{contents.format}; `nlctf import` turns it into a scan")]
        for item in items[:_MOST_ITEMS]:
            if item.dangling:
                lines.append((item.name, "a link to something that is missing"))
            else:
                value = f"{item.shape} {item.dtype.name}" if item.lengths else f"{item.scalar():g}"
                lines.append((item.name, f"{value} {item.units}"))
    return lines + [("...", f"{len(items) - _MOST_ITEMS} more")] * (len(items) > _MOST_ITEMS)
