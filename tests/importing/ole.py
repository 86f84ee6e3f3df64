"""The least of a writer of OLE compound files, as Zeiss's are. Short streams are padded to a sector."""

import struct

_SECTOR, _NONE, _END, _FAT = 4096, 0xFFFFFFFF, 0xFFFFFFFE, 0xFFFFFFFD


def write_ole(path, streams):
    sectors, chain, entries = [], [], []

    def store(data):
        first = len(sectors)
        sectors.extend(data[at : at + _SECTOR].ljust(_SECTOR, b"\0") for at in range(0, len(data), _SECTOR))
        chain.extend([*range(first + 1, len(sectors)), _END])
        return first

    def add(name, kind, content, sibling):
        number, child, first, size = len(entries), _NONE, _END, 0
        entries.append(b"")
        if isinstance(content, dict):
            for inner, value in content.items():
                child = add(inner, 1 if isinstance(value, dict) else 2, value, child)
        else:
            first, size = store(content), max(len(content), _SECTOR)
        title = f"{name}\0".encode("utf-16-le")
        entries[number] = struct.pack(
            "<64sHBBIII36xIQ", title, len(title), kind, 1, _NONE, sibling, child, first, size
        )
        return number

    tree = {}
    for name, data in streams.items():
        group, _, stream = name.partition("/")
        tree.setdefault(group, {})[stream] = data.tobytes()
    add("Root Entry", 5, tree, _NONE)
    directory = store(b"".join(entries))
    counts = (len(sectors) - directory, 1, directory, 0, _SECTOR, _END, 0, _END, 0)
    header = struct.pack("<8s16x5H6x9I", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", 62, 4, 0xFFFE, 12, 6, *counts)
    header += struct.pack("<I", len(sectors)).ljust(436, b"\xff")
    table = struct.pack(f"<{len(chain) + 1}I", *chain, _FAT).ljust(_SECTOR, b"\xff")
    path.write_bytes(header.ljust(_SECTOR, b"\0") + b"".join(sectors) + table)
    return path
