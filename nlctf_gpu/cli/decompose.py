"""`nlctf decompose`."""

from pathlib import Path
from typing import Annotated

import typer

from ..analysis.basis import Basis
from ..analysis.decomposition import ASSUMPTIONS, PAPER_MATERIALS, basis_for
from ..analysis.decomposition import decompose as decompose_images
from ..datatypes.result import Reconstruction
from ..errors import InputError
from .contents import parse_regions
from .outputs import default_output, print_table, report_written, require_distinct


def decompose(
    file: Annotated[Path, typer.Argument(help="A result of `nlctf reconstruct`.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The HDF5 file of material maps.")],
    materials: Annotated[
        str | None,
        typer.Option(
            metavar="NAME,...",
            help="Tissues, elements or formulas, looked up in the energy bins; with --basis, the ones to "
            "take from it. [default: soft tissue,bone,iodine]",
        ),
    ] = None,
    bins: Annotated[
        str | None, typer.Option(metavar="KEV,...", help="The edges of the bins. [default: those in FILE]")
    ] = None,
    spectrum: Annotated[
        Path | None, typer.Option(help="A table of keV and photons. [default: the one in FILE, or flat]")
    ] = None,
    table: Annotated[
        Path | None, typer.Option("--basis", help="A CSV table of cm^2/g by channel and material.")
    ] = None,
    regions: Annotated[
        list[str] | None,
        typer.Option(
            "--region",
            metavar="ROW,COLUMN,RADIUS:CONTENT",
            help="A circle of known content, in pixels: 320,135,25:water=1,I=30 or 80,90,10:bone. "
            "Give one for each material.",
        ),
    ] = None,
    slice_index: Annotated[
        int | None,
        typer.Option(
            "--slice", help="The slice for the regions and the picture, from 0. [default: the middle]"
        ),
    ] = None,
    picture: Annotated[
        Path | None,
        typer.Option(help="The maps and their colour rendering. [default: a PNG beside the output]"),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace existing outputs.")] = False,
) -> None:
    """Split a result into material maps, drawn in colour."""
    from tqdm import tqdm

    from ..analysis import figures
    from ..files.atomic import check_output
    from ..files.maps import write_map_slices, write_maps
    from ..files.results import open_result

    if table and regions:
        raise InputError("--basis and --region each give the whole basis: use one of them")
    if regions and materials is not None:
        raise InputError("each --region names its own materials: leave out --materials")
    if (table or regions) and (bins is not None or spectrum):
        raise InputError("--bins and --spectrum serve to look materials up, not with --basis or --region")
    inputs = [path for path in (file, table, spectrum) if path]
    check_output(output, overwrite=overwrite, inputs=inputs)
    picture = picture or default_output(output.with_suffix(".png"), overwrite)
    require_distinct(output, picture)
    figures.check_picture(picture, overwrite=overwrite, inputs=inputs)
    names = None if materials is None else [name.strip() for name in materials.split(",")]

    with open_result(file) as reader:
        shown = reader.read_slice((reader.slices or 1) // 2 if slice_index is None else slice_index)
        if table:
            basis = Basis.from_csv(table, names, bins_kev=shown.bins_kev)
        elif regions:
            basis = Basis.from_regions(shown, *parse_regions(regions, shown.volume.shape[-2:]))
        else:
            basis = basis_for(_with_beam(shown, bins, spectrum), names or PAPER_MATERIALS)
        maps = decompose_images(shown, basis)
        if reader.slices is None:
            write_maps(maps, output, overwrite=overwrite, inputs=inputs)
        else:
            indices = tqdm(range(reader.slices), unit="slice", delay=2)
            parts = (decompose_images(reader.read_slice(index), basis) for index in indices)
            positions = reader.record["slice_positions_mm"]
            write_map_slices(
                parts, reader.slices, output, overwrite=overwrite, inputs=inputs, slice_positions_mm=positions
            )
    figures.save_picture(figures.maps_figure(maps, output.name), picture, overwrite=overwrite, inputs=inputs)
    summary = zip(maps.materials, maps.units, maps.maps, strict=True)
    rows = [[name, unit, f"{image.mean():.4g}", f"{image.max():.4g}"] for name, unit, image in summary]
    print_table([["material", "unit", "mean", "highest"], *rows], text_columns=2)
    if not table and not regions:
        print(f"note: {ASSUMPTIONS}")
    report_written(output, picture)


def _with_beam(result: Reconstruction, bins: str | None, spectrum: Path | None) -> Reconstruction:
    from dataclasses import replace

    from ..files.spectra import read_spectrum
    from ..files.text import parse_numbers

    return replace(
        result,
        bins_kev=result.bins_kev if bins is None else parse_numbers(bins, "--bins"),
        spectrum=result.spectrum if spectrum is None else read_spectrum(spectrum),
    )
