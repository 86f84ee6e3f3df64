"""Figs. 8 to 10: the paper's preclinical scanner, on a simulated mouse since theirs is not public."""

import numpy as np

import nlctf_gpu as nl

from . import cases
from .experiment import Experiment, parser
from .pictures import channel_figure, material_figure, volumes_of, zoom_figure
from .scoring import score_table, scores, settings_table

_PEAKS = {1: 1.6, 9: 0.8, 13: 0.6}
_GRADIENT_PEAKS = {1: 0.16, 9: 0.04, 13: 0.04}


def main(argv: list[str] | None = None) -> None:
    experiment = Experiment("preclinical", parser(__doc__, size=512).parse_args(argv))
    case = cases.preclinical(experiment.size)
    results = experiment.run_methods(
        case, options={"nlctf-paper": nl.NlctfPaperOptions(tau=0.075)}
    )  # Table I
    experiment.say(
        f"Case: {case.name}, 13 channels, {case.scan.geometry.views} views, against the true images."
    )
    for metric, rows in scores(case, results, "gold", ("RMSE", "SSIM")).items():
        score_table(experiment, metric, {f"`{method}`": row for method, row in rows.items()}, "gold")
    settings_table(experiment, results)
    volumes = volumes_of(case, results)
    gradients = {name: np.hypot(*np.gradient(volume, axis=(1, 2))) for name, volume in volumes.items()}
    experiment.picture("fig8", channel_figure(volumes, _PEAKS))
    experiment.picture("fig8-gradients", channel_figure(gradients, _GRADIENT_PEAKS))
    experiment.picture("fig9", zoom_figure(case, volumes, "bone C", _PEAKS))
    experiment.picture("fig10", material_figure(case, volumes, "gold"))


if __name__ == "__main__":
    main()
