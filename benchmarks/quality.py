"""The image quality that `nlctf` is held to, with one set of defaults: each figure beside its target."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter

import nlctf_gpu as nl
from nlctf_gpu.analysis.figures import Strip, channel_labels, channel_strips, comparison_figure

from . import cases, ellipses
from .experiment import Experiment, names_from, parser
from .pictures import crop, volumes_of
from .store import MissingData

_VARIANTS = {
    "a tenth of the dose": {"dose": 0.1},
    "ten times the dose": {"dose": 10},
    "a quarter of the views": {"views": 0.25},
    "1 channel": {"channels": 1},
    "2 channels": {"channels": 2},
    "13 channels": {"channels": 13},
}
_DRAWS = 3  # one draw of the noise moves a small thing's contrast by several percent
_BELOW_EDGE, _ABOVE_EDGE = 4, 5
_QUAIL_TISSUE_PER_CM = (0.41, 0.29, 0.19)


@dataclass(frozen=True)
class Measure:
    label: str
    value: float
    limit: float | None = None
    at_least: bool = False

    @property
    def met(self) -> bool:
        return self.value >= self.limit if self.at_least else self.value <= self.limit

    def row(self) -> list[str]:
        if self.limit is None:
            return [self.label, f"{self.value:.3f}", "", ""]
        target = f"at {'least' if self.at_least else 'most'} {self.limit:g}"
        return [self.label, f"{self.value:.3f}", target, "yes" if self.met else "**no**"]


def sharp_ellipses(experiment: Experiment) -> Iterator[Measure]:
    size, seed = _half(experiment), experiment.arguments.seed
    for photons, limit in ((1250, 0.46), (20_000, 0.62)):
        case = cases.sharp_ellipses(size, photons, seed)
        results = _beside_tv(experiment, case)
        yield _over_tv(case, results, limit, f"{photons:,} photons a bin: ")
        _draw(experiment, f"ellipses-{photons}", case, results)
    count = _DRAWS * (1 if experiment.quick else 5)  # the discs are barely above the noise
    draws = [cases.sharp_ellipses(size, seed=count * seed + draw) for draw in range(count)]
    volumes = [experiment.run(case, "nlctf").volume for case in draws]
    yield Measure("1,250: halo beside bone, %", 100 * np.mean(list(map(ellipses.halo, volumes))), 10)
    kept = np.mean(list(map(ellipses.contrast_kept, volumes)))
    yield Measure("1,250: share kept of the contrast of faint discs", kept, 0.8, True)


def thorax(experiment: Experiment) -> Iterator[Measure]:
    case = cases.thorax(_half(experiment), seed=experiment.arguments.seed)
    results = _beside_tv(experiment, case)
    yield _over_tv(case, results)
    _draw(experiment, "thorax", case, results)


def mouse(experiment: Experiment) -> Iterator[Measure]:
    case = cases.mouse(_half(experiment), experiment.arguments.seed)
    results = _beside_tv(experiment, case)
    yield _over_tv(case, results, 0.64)
    originals = cases.mouse_images()
    errors = [
        abs(_concentration(results["nlctf"].volume, vial, bone) / _concentration(originals, vial, bone) - 1)
        for bone, vial in product((False, True), cases.MOUSE_VIALS)
    ]
    yield Measure(
        "I, Ba and Gd in the vials, with and without bone in the basis: most % off", 100 * max(errors), 3
    )
    _draw(experiment, "mouse", case, results)


def robustness(experiment: Experiment) -> Iterator[Measure]:
    for name, changes in _VARIANTS.items():
        size = experiment.size if experiment.quick else experiment.size // 4
        views = round(1.25 * size * changes.get("views", 1))
        case = cases.thorax(size, seed=experiment.arguments.seed, **changes | {"views": views})
        results = {method: experiment.run_at_best(case, method) for method in ("tv", "tnv")}
        results["nlctf"] = experiment.run(case, "nlctf")
        best = experiment.run_at_best(case, "nlctf")
        tv, tnv, ours, own_best = (
            100 * case.mean_rmse(result.volume) for result in (*results.values(), best)
        )
        yield Measure(
            f"{name}: RMSE ({ours:.2f}) over the best of `tv` ({tv:.2f}) and `tnv` ({tnv:.2f})",
            ours / min(tv, tnv),
            1,
        )
        yield Measure(
            f"{name}: over its own at strength {best.parameters['strength']:g}", ours / own_best, 1.1
        )
        _draw(experiment, name.replace(" ", "-"), case, results)


def k_edge(experiment: Experiment) -> Iterator[Measure]:
    for size in dict.fromkeys((_half(experiment), experiment.size)):
        first = _DRAWS * experiment.arguments.seed
        draws = [cases.k_edge(size, seed=first + draw) for draw in range(_DRAWS)]
        results = [experiment.run(case, "nlctf") for case in draws]
        case = draws[0]
        true = insert_contrast(case, case.reference)
        kept = np.mean([insert_contrast(case, result.volume) for result in results], axis=0)
        kept_step, true_step = (contrast[_ABOVE_EDGE] - contrast[_BELOW_EDGE] for contrast in (kept, true))
        shares = {
            "of the contrast, over all channels": kept @ true / (true @ true),
            "just above the edge": kept[_ABOVE_EDGE] / true[_ABOVE_EDGE],
            "of the step across the edge": kept_step / true_step,
        }
        for label, share in shares.items():
            yield Measure(f"{size} pixels: share kept {label}", share, 0.8, True)
    volumes = volumes_of(case, {"fbp": experiment.run(case, "fbp"), "nlctf": results[0]})
    zooms = [crop(volume, case.pixel_mm, cases.INSERT_CENTRE_MM, 8) for volume in volumes.values()]
    labels = channel_labels(case.scan.bins_kev, case.scan.channels)
    strips = [Strip(labels[c], [zoom[c] for zoom in zooms], (0.1, 0.5)) for c in (_BELOW_EDGE, _ABOVE_EDGE)]
    experiment.picture("k-edge", comparison_figure(list(volumes), strips, panel_inches=2.2))


def disc(experiment: Experiment) -> Iterator[Measure]:
    case = cases.disc(_half(experiment), experiment.arguments.seed)
    results = {method: experiment.run(case, method) for method in ("fbp", "nlctf")}
    flat = case.circle(0, 0.7 * cases.DISC_RADIUS_MM)
    worst = max(texture_percent(image, flat) for image in results["nlctf"].volume)
    yield Measure("texture in the worst channel, % of the mean", worst, 2.5)
    _draw_narrow(experiment, "disc", case, results, flat, case.scan.channels - 1)


def quail(experiment: Experiment) -> Iterator[Measure]:
    full, sparse = (cases.quail(every, experiment.size) for every in (1, 6))
    flat = full.circle(*cases.QUAIL_FLAT_TISSUE)
    clean = experiment.run(full, "nlctf")
    ours, fbp = (volume[:, flat].mean(axis=1) for volume in (clean.volume, full.reference))
    means = ", ".join(f"{mean:.3f}" for mean in ours)
    yield Measure(
        f"all views: soft tissue ({means} /cm), most % off",
        100 * abs(ours / _QUAIL_TISSUE_PER_CM - 1).max(),
        5,
    )
    yield Measure("all views: soft tissue, most % off FBP's", 100 * abs(ours / fbp - 1).max(), 2)
    results = {method: experiment.run(sparse, method) for method in ("fbp", "nlctf")}
    streaky, error = (sparse.mean_rmse(result.volume) for result in results.values())
    yield Measure("120 views: RMSE against full-view FBP, over FBP's", error / streaky, 0.5)
    yield Measure("120 views: texture, % of the mean", texture_percent(results["nlctf"].volume[1], flat), 2.5)
    shown = {"nlctf, 720 views": clean} | {f"{method}, 120 views": r for method, r in results.items()}
    _draw(experiment, "quail", sparse, shown)
    _draw_narrow(experiment, "quail-tissue", sparse, shown, flat, 1)


def insert_contrast(case: cases.Case, volume: np.ndarray) -> np.ndarray:
    """By channel, the mean of the whole insert less that of a ring of muscle around it."""
    radii_mm = (cases.INSERT_DIAMETER_MM / 2, 0.8, 1.4)
    insert, inner, outer = (case.circle(cases.INSERT_CENTRE_MM, radius) for radius in radii_mm)
    return volume[:, insert].mean(axis=1) - volume[:, outer & ~inner].mean(axis=1)


def texture_percent(image: np.ndarray, flat: np.ndarray) -> float:
    """The spread of the image about its Gaussian blur (sigma 6 pixels), where it should be flat."""
    return float(100 * (image - gaussian_filter(image, 6))[flat].std() / image[flat].mean())


def _beside_tv(experiment: Experiment, case: cases.Case) -> dict[str, nl.Reconstruction]:
    return {"tv": experiment.run_at_best(case, "tv"), "nlctf": experiment.run(case, "nlctf")}


def _over_tv(case: cases.Case, results: dict, limit: float | None = None, prefix: str = "") -> Measure:
    tv, ours = (100 * case.mean_rmse(results[method].volume) for method in ("tv", "nlctf"))
    return Measure(f"{prefix}RMSE ({ours:.2f}) over the best `tv`'s ({tv:.2f})", ours / tv, limit)


def _concentration(images: np.ndarray, vial: str, bone: bool) -> float:
    mean = cases.vial_pixels(images, vial).mean(axis=(1, 2), keepdims=True)
    return nl.decompose(nl.Reconstruction(mean, 1), cases.mouse_basis(bone)).map_of(vial).item()


def _half(experiment: Experiment) -> int:
    return experiment.size if experiment.quick else experiment.size // 2


def _draw(experiment: Experiment, name: str, case: cases.Case, results: dict) -> None:
    volumes = volumes_of(case, results)
    strips = channel_strips(list(volumes.values()), channel_labels(case.scan.bins_kev, case.scan.channels))
    experiment.picture(name, comparison_figure(list(volumes), strips))


def _draw_narrow(
    experiment: Experiment, name: str, case: cases.Case, results: dict, flat: np.ndarray, channel: int
) -> None:
    """In a window of 20% about the flat tissue's value, where invented texture shows."""
    volumes = volumes_of(case, results)
    level = case.reference[channel, flat].mean()
    strip = Strip(
        f"channel {channel + 1}", [v[channel] for v in volumes.values()], (0.8 * level, 1.2 * level)
    )
    experiment.picture(name, comparison_figure(list(volumes), [strip]))


CHECKS = {
    check.__name__.replace("_", "-"): check
    for check in (sharp_ellipses, thorax, mouse, robustness, k_edge, disc, quail)
}


def main(argv: list[str] | None = None) -> None:
    options = parser(
        f"{__doc__} The quail runs at --size, the variants of the thorax at a quarter, and the rest at half.",
        size=512,
        methods=False,
    )
    options.add_argument("--cases", type=names_from(list(CHECKS)), default=list(CHECKS), help="default: all")
    options.add_argument("--seed", type=int, default=0, help="of the simulated noise (default: 0)")
    experiment = Experiment("quality", options.parse_args(argv))
    rows = []
    for name in experiment.arguments.cases:
        try:
            rows += [[name, *measure.row()] for measure in CHECKS[name](experiment)]
        except MissingData as missing:
            rows.append([name, f"not run: {missing}", "", "", ""])
    experiment.table("Targets (RMSE in 0.01/cm)", ["case", "measure", "value", "target", "met"], rows)


if __name__ == "__main__":
    main()
