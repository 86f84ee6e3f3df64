"""The image quality that `nlctf` is held to, with one set of defaults: each figure beside its target."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter

import nlctf_gpu as nl
from nlctf_gpu.analysis.figures import Strip, channel_labels, channel_strips, comparison_figure

from . import cases
from .experiment import Experiment, names_from, parser
from .pictures import crop, volumes_of
from .scoring import scores

_VARIANTS = {
    "a tenth of the dose": {"dose": 0.1},
    "ten times the dose": {"dose": 10},
    "80 views": {"views": 80},
    "1 channel": {"channels": 1},
    "2 channels": {"channels": 2},
    "13 channels": {"channels": 13},
}
_INSERT_SEEDS = 3  # one draw of the noise moves the insert's contrast by several percent
_BELOW_EDGE, _ABOVE_EDGE = 4, 5
_QUAIL_TISSUE_PER_CM = (0.41, 0.29, 0.19)


@dataclass(frozen=True)
class Measure:
    label: str
    value: float
    limit: float
    at_least: bool = False

    @property
    def met(self) -> bool:
        return self.value >= self.limit if self.at_least else self.value <= self.limit

    def row(self) -> list[str]:
        target = f"at {'least' if self.at_least else 'most'} {self.limit:g}"
        return [self.label, f"{self.value:.3f}", target, "yes" if self.met else "**no**"]


def thorax(experiment: Experiment) -> Iterator[Measure]:
    case = cases.thorax(experiment.size, seed=experiment.arguments.seed)
    results = experiment.run_methods(case)
    results |= {"tv": experiment.run_at_best(case, "tv"), "nlctf": experiment.run(case, "nlctf")}
    tv = case.mean_rmse(results["tv"].volume)
    for method, limit in (("nlctf", 0.38), ("nlctf-paper", 0.60)):
        if method in results:
            yield Measure(
                f"`{method}`: RMSE over the best `tv`'s", case.mean_rmse(results[method].volume) / tv, limit
            )
    errors = scores(case, results, metrics=["RMSE"])["RMSE"]
    ratios = errors.pop("nlctf") / np.min(list(errors.values()), axis=0)
    rivals = f"the lowest of {len(errors)} other methods"
    yield Measure(f"RMSE over {rivals}, in the worst channel", ratios[:-3].max(), 1)
    for material, ratio in zip(("bone", "soft tissue", "iodine"), ratios[-3:], strict=True):
        yield Measure(f"RMSE of {material} over {rivals}", ratio, 1)
    _draw(experiment, "thorax", case, {method: results[method] for method in ("tv", "nlctf")})


def mouse(experiment: Experiment) -> Iterator[Measure]:
    case = cases.mouse(_half(experiment), experiment.arguments.seed)
    results = {"tv": experiment.run_at_best(case, "tv"), "nlctf": experiment.run(case, "nlctf")}
    tv, ours = (case.mean_rmse(result.volume) for result in results.values())
    yield Measure(f"RMSE ({100 * ours:.2f}) over the best `tv`'s ({100 * tv:.2f})", ours / tv, 0.64)
    originals = cases.mouse_images()
    for bone, vial in product((False, True), cases.MOUSE_VIALS):
        found, known = (_concentration(images, vial, bone) for images in (results["nlctf"].volume, originals))
        label = f"{vial}, basis {'with' if bone else 'without'} bone: {found:.1f} against {known:.1f} mg/ml"
        yield Measure(f"{label}, % off", 100 * abs(found / known - 1), 3)
    _draw(experiment, "mouse", case, results)


def robustness(experiment: Experiment) -> Iterator[Measure]:
    for name, changes in _VARIANTS.items():
        case = cases.thorax(_half(experiment), seed=experiment.arguments.seed, **changes)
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
        first = _INSERT_SEEDS * experiment.arguments.seed
        draws = [cases.k_edge(size, seed=first + draw) for draw in range(_INSERT_SEEDS)]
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
    results = {"tv": experiment.run_at_best(case, "tv"), "nlctf": experiment.run(case, "nlctf")}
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
    check.__name__.replace("_", "-"): check for check in (thorax, mouse, robustness, k_edge, disc, quail)
}


def main(argv: list[str] | None = None) -> None:
    options = parser(
        f"{__doc__} The thorax and the quail run at --size, and the rest at half of it.", size=512
    )
    options.add_argument("--cases", type=names_from(list(CHECKS)), default=list(CHECKS), help="default: all")
    options.add_argument("--seed", type=int, default=0, help="of the simulated noise (default: 0)")
    experiment = Experiment("quality", options.parse_args(argv))
    rows = []
    for name in experiment.arguments.cases:
        try:
            rows += [[name, *measure.row()] for measure in CHECKS[name](experiment)]
        except cases.MissingData as missing:
            rows.append([name, f"not run: {missing}", "", "", ""])
    experiment.table("Targets (RMSE in 0.01/cm)", ["case", "measure", "value", "target", "met"], rows)


if __name__ == "__main__":
    main()
