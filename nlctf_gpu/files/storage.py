"""`load`, `save` and `export`. They import their libraries when called, to keep `import nlctf_gpu` quick."""

from ..datatypes.calibration import Calibration
from ..datatypes.maps import MaterialMaps
from ..datatypes.result import Reconstruction
from ..datatypes.scan import Scan
from ..errors import InputError
from . import PathLike


def load(path: PathLike) -> Scan | Reconstruction | MaterialMaps | Calibration:
    """Read a scan, a result, material maps or a calibration."""
    from .calibrations import is_calibration, read_calibration
    from .readers import open_any

    if is_calibration(path):
        return read_calibration(path)
    with open_any(path) as reader:
        return reader.read()


def save(
    data: Scan | Reconstruction | MaterialMaps | Calibration, path: PathLike, *, overwrite: bool = False
) -> None:
    """Write a scan, a result, maps or a calibration as HDF5. An existing file is replaced only if asked."""
    from .calibrations import write_calibration
    from .maps import write_maps
    from .results import write_result
    from .scans import write_scan

    if isinstance(data, Scan):
        write_scan(data, path, overwrite=overwrite)
    elif isinstance(data, Reconstruction):
        write_result(data, path, overwrite=overwrite)
    elif isinstance(data, MaterialMaps):
        write_maps(data, path, overwrite=overwrite)
    elif isinstance(data, Calibration):
        write_calibration(data, path, overwrite=overwrite)
    else:
        raise _not_ours("save", data)


def export(
    data: Scan | Reconstruction | MaterialMaps,
    path: PathLike,
    *,
    overwrite: bool = False,
    only: str | int | None = None,
) -> None:
    """Write another program's format, as the suffix of `path` says: see `nlctf export --help`.

    `only` picks one material by its name, or one channel by its number from 1.
    """
    from .exports import export_object

    if not isinstance(data, Scan | Reconstruction | MaterialMaps):
        raise _not_ours("export", data)
    export_object(data, path, overwrite=overwrite, only=only)


def _not_ours(function: str, data: object) -> InputError:
    return InputError(
        f"{function} takes a Scan, Reconstruction or MaterialMaps, then a path, not {type(data).__name__}"
    )
