"""`nlctf reconstruct --preview` and `--try`. They take no time to speak of, so they save no work."""

from dataclasses import replace
from pathlib import Path

from ..errors import InputError
from .choices import Choices, parse_value
from .outputs import default_output, print_table, report_written

_MOST_VALUES = 24
_AXIS_NAMES = ("centre", "center", "rotation_axis")


def preview(scan: Path, output: Path, chosen: Choices) -> Path:
    """Write the binned result and its picture, whose path it returns."""
    from ..analysis import figures
    from ..analysis.showing import show
    from ..api import solve
    from ..datatypes.maps import maps_of_result
    from ..doctor.selfcheck import checked_device
    from ..files.atomic import check_output
    from ..files.maps import write_maps
    from ..files.results import write_result
    from ..files.scans import open_scan
    from ..jobs.job import read_header
    from ..jobs.preview import binning_for
    from ..solver.engine import Engine

    request, device = chosen.request, checked_device(chosen.device)
    header, overwrite = read_header(scan, request.settings), request.overwrite
    inputs = [scan, *request.other_inputs, *header.files]
    check_output(output, overwrite=overwrite, inputs=inputs)
    if figures.is_picture(output):
        raise InputError("--preview writes a result, and its picture beside it: end the output's name in .h5")
    picture = default_output(output.with_suffix(".png"), overwrite)
    figures.check_picture(picture, overwrite=overwrite, inputs=inputs)
    print(f"device: {device.description}", flush=True)
    with open_scan(scan) as reader:
        binning = binning_for(reader, header.plan)
        binned, views = binning.read(reader), reader.geometry.views
    print(f"preview: binned by {binning.pixels}, from {len(binning.views)} of {views} views", flush=True)
    with Engine(device, binned.geometry, binning.settings(request.settings, header.plan)) as engine:
        result = solve(engine, binned, progress=True)
    result = replace(result, metadata=result.metadata | {"scan_file": str(scan), "command": request.command})
    if request.settings.materials is None:
        write_result(result, output, overwrite=overwrite, inputs=inputs)
    else:
        write_maps(maps_of_result(result), output, overwrite=overwrite, inputs=inputs)
    figures.save_picture(show(output), picture, overwrite=overwrite, inputs=inputs)
    return picture


def try_values(scan: Path, output: Path, chosen: Choices, text: str, *, binned: bool) -> None:
    """Write one picture: `output`, or a PNG beside it where that names the result of the full run."""
    from tqdm import tqdm

    from ..analysis import figures
    from ..analysis.figures.trials import trials_figure
    from ..datatypes.maps import MaterialMaps
    from ..doctor.selfcheck import checked_device
    from ..files.scans import open_scan
    from ..jobs.trials import trials
    from ..support.wording import PERCENT_BAR

    request, (name, values) = chosen.request, _parse_trial(text)
    overwrite, inputs = request.overwrite, [scan, *request.other_inputs]
    picture = output if figures.is_picture(output) else default_output(output.with_suffix(".png"), overwrite)
    figures.check_picture(picture, overwrite=overwrite, inputs=inputs)
    device = checked_device(chosen.device)
    print(f"device: {device.description}", flush=True)
    with open_scan(scan) as reader:
        slices = trials(reader, request.settings, name, values, device, binned=binned)
        found = list(tqdm(slices, f"trying {name}", len(values), bar_format=PERCENT_BAR, delay=1))
    labelled = {f"{name} = {value}": each for value, each in zip(values, found, strict=True)}
    figure = trials_figure(labelled, scan.name + ", binned" * binned)
    figures.save_picture(figure, picture, overwrite=overwrite, inputs=inputs)
    records = [
        each.metadata["estimates"] if isinstance(each, MaterialMaps) else each.estimates for each in found
    ]
    if rows := [
        [str(v), f"{r['misfit']:.3f}"] for v, r in zip(values, records, strict=True) if "misfit" in r
    ]:
        print_table([[name, "misfit"], *rows])
    report_written(picture)


def _parse_trial(text: str) -> tuple[str, list[object]]:
    from ..files.text import normal_key, parse_numbers
    from ..jobs.trials import AXIS_COLUMN

    name, _, listed = (part.strip() for part in text.partition("="))
    values = [parse_value(word) for word in listed.replace(",", " ").split()]
    if ":" in listed:
        ends = parse_numbers(listed.replace(":", " "), "--try").tolist()
        steps = (ends[2] - ends[0]) / ends[1] + 1e-6 if len(ends) == 3 and ends[1] else -1
        count = int(steps) + 1 if 0 <= steps < _MOST_VALUES else 0
        values = [parse_value(f"{ends[0] + step * ends[1]:.10g}") for step in range(count)]
    if not name or not 1 <= len(values) <= _MOST_VALUES or (":" in listed and len(values) < 2):
        raise InputError(
            f"--try takes a name and up to {_MOST_VALUES} values, as strength=0.5,1,2 or, with "
            f"FIRST:STEP:LAST, as axis_column=126:0.5:129; not {text!r}"
        )
    name = normal_key(name)
    return AXIS_COLUMN if name in _AXIS_NAMES else name, list(
        {str(value): value for value in values}.values()
    )
