"""Every kernel in `kernels/`: its builds at the default options, and the jobs that check it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..datatypes.geometry import ConeBeam, CurvedFanBeam, FanBeam
from ..devices.base import Device
from ..devices.kernel import Kernel
from ..materials.rays import attenuation_kernel
from ..methods.cube_options import CubeOptions
from ..methods.line_search import KERNELS
from ..methods.nl_t_rpca import NlTRpcaOptions
from ..methods.nlctf import MATCHED_COMPONENTS, VOLUME_CUBES, NlctfOptions
from ..methods.nlctf_paper import NlctfPaperOptions
from ..methods.sscmf import SscmfOptions
from ..methods.tdl import TdlOptions
from ..priors.collaborative import filter_kernel
from ..priors.cubes import (
    DIVIDE_KERNEL,
    CubeLayout,
    kbr_kernel,
    kbr_shrink_kernel,
    match_kernel,
    shrink_kernel,
)
from ..priors.dictionary import coding_kernel
from ..priors.edges import weights_kernel
from ..priors.groups import group_kernel
from ..priors.overshoot import overshoot_kernel
from ..priors.turned import describe_kernel, turned_kernel
from ..priors.tv import Coupling, image_kernel, step_kernel
from ..projection import cone, helix, matched
from ..projection.aperture import sharpen_kernel
from ..projection.builtin import back_kernel, bundle_kernel, bundle_width, forward_kernel
from . import answers, cones, lines, samples, smoothing, spectral, transposes
from .samples import Sizes


@dataclass(frozen=True)
class Job:
    run: Callable[[Device, Sizes], Any]
    tolerance: float  # of the relative L2 error


@dataclass(frozen=True)
class Entry:
    builds: Callable[[int], list[Kernel]]  # for a number of channels
    answer: Job  # from answers.py
    sample: Job  # from samples.py
    serves_the_default: bool = False  # so its full size is that of `nlctf`, not the paper's


def _layout(options: CubeOptions) -> CubeLayout:
    return CubeLayout(options.patch, options.matches + 1, options.window, options.stride)


def _whatever_the_channels(kernel: Kernel, channels: int) -> list[Kernel]:
    return [kernel]


_NLCTF, _TDL, _SSCMF = NlctfOptions(), TdlOptions(), SscmfOptions()
_NLCTF_LAYOUTS = _layout(_NLCTF), VOLUME_CUBES
_AXES = 2, 3
# A coefficient at a cut may fall on either side of it, so thresholding kernels agree less closely.
_WITH_CUTS = 0.01

CATALOGUE = {
    "bundle_lines": Entry(
        lambda channels: [bundle_kernel(bundle_width(channels))],
        Job(answers.project_forward, 0.02),
        Job(samples.project_forward, 1e-4),
    ),
    "project_forward": Entry(
        lambda channels: [forward_kernel(bundle_width(channels))],
        Job(answers.project_forward, 0.02),
        Job(samples.project_forward, 1e-4),
    ),
    "project_back": Entry(
        lambda channels: [back_kernel(bundle_width(channels), curved) for curved in (False, True)],
        Job(answers.project_back, 0.03),
        Job(samples.project_back, 1e-4),
    ),
    "project_transpose": Entry(
        lambda channels: [
            matched.transpose_kernel(bundle_width(channels), curved) for curved in (False, True)
        ],
        Job(partial(transposes.answer, kind=FanBeam), 1e-4),
        Job(partial(transposes.sample, kind=CurvedFanBeam), 1e-4),
    ),
    "stack_pillars": Entry(
        lambda channels: [cone.STACK_KERNEL], Job(cones.forward_answer, 0.03), Job(cones.forward_sample, 1e-4)
    ),
    "cone_forward": Entry(
        lambda channels: [cone.forward_kernel(cone.group_size(channels))],
        Job(cones.forward_answer, 0.03),
        Job(cones.forward_sample, 1e-4),
    ),
    "cone_back": Entry(
        lambda channels: [cone.back_kernel(cone.group_size(channels))],
        Job(cones.back_answer, 0.04),
        Job(cones.back_sample, 1e-4),
    ),
    "cone_transpose": Entry(
        lambda channels: [matched.cone_transpose_kernel(cone.group_size(channels))],
        Job(partial(transposes.answer, kind=ConeBeam), 1e-4),
        Job(partial(transposes.sample, kind=ConeBeam), 1e-4),
    ),
    "helix_back": Entry(
        lambda channels: [helix.helix_kernel(cone.group_size(channels))],
        Job(cones.helix_answer, 0.05),
        Job(cones.helix_sample, 1e-4),
    ),
    "tv_step": Entry(
        lambda channels: [step_kernel(axes, coupling) for axes in _AXES for coupling in Coupling],
        Job(smoothing.tv_answer, 0.005),
        Job(smoothing.tv_sample, 1e-4),
    ),
    "tv_image": Entry(
        lambda channels: [image_kernel(axes) for axes in _AXES],
        Job(smoothing.tv_answer, 0.005),
        Job(smoothing.tv_sample, 1e-4),
    ),
    "edge_weights": Entry(
        lambda channels: [weights_kernel(axes) for axes in _AXES],
        Job(smoothing.weights_answer, 1e-5),
        Job(smoothing.weights_sample, 1e-5),
    ),
    "match_patches": Entry(
        lambda channels: [match_kernel(_layout(NlctfPaperOptions()))],
        Job(answers.matching, 0.0),
        Job(samples.matching, 0.0),
    ),
    "describe_patches": Entry(
        lambda channels: [
            describe_kernel(each, min(channels, MATCHED_COMPONENTS)) for each in _NLCTF_LAYOUTS
        ],
        Job(answers.describe_patches, 1e-5),
        Job(samples.describe_patches, 1e-5),
        serves_the_default=True,
    ),
    "match_turned": Entry(
        lambda channels: [turned_kernel(each, min(channels, MATCHED_COMPONENTS)) for each in _NLCTF_LAYOUTS],
        Job(answers.turned_matching, 0.0),
        Job(samples.turned_matching, 0.0),
        serves_the_default=True,
    ),
    "hosvd_shrink": Entry(
        lambda channels: [shrink_kernel(each, channels) for each in _NLCTF_LAYOUTS],
        Job(answers.hosvd_shrink, 0.002),
        Job(samples.hosvd_shrink, _WITH_CUTS),
        serves_the_default=True,
    ),
    "divide_sums": Entry(
        lambda channels: [DIVIDE_KERNEL],
        Job(answers.collaborative_filter, 5e-4),
        Job(samples.collaborative_filter, 1e-3),
    ),
    "kbr_update": Entry(
        lambda channels: [kbr_kernel(_layout(NlctfPaperOptions()), channels)],
        Job(answers.kbr_update, 0.001),
        Job(samples.kbr_update, _WITH_CUTS),
    ),
    "kbr_shrink": Entry(
        lambda channels: [kbr_shrink_kernel(_layout(_NLCTF), channels)],
        Job(answers.kbr_shrink, 2e-4),
        Job(samples.kbr_shrink, _WITH_CUTS),
        serves_the_default=True,
    ),
    "kbr_groups": Entry(
        lambda channels: [group_kernel(_layout(NlTRpcaOptions()), channels)],
        Job(answers.kbr_groups, 0.001),
        Job(samples.kbr_groups, _WITH_CUTS),
    ),
    "collaborative_filter": Entry(
        lambda channels: [filter_kernel(_layout(_SSCMF), min(_SSCMF.depth, channels))],
        Job(answers.collaborative_filter, 5e-4),  # the fixed-point sums of a light group round by 6e-5
        Job(samples.collaborative_filter, 1e-3),
    ),
    "sparse_code": Entry(
        lambda channels: [coding_kernel(channels, _TDL.patch, _TDL.atoms, _TDL.sparsity)],
        Job(answers.sparse_code, 1e-4),
        Job(samples.sparse_code, _WITH_CUTS),
    ),
    **{
        name: Entry(partial(_whatever_the_channels, KERNELS[name]), Job(answer, 1e-5), Job(sample, 1e-5))
        for name, answer, sample in (
            ("line_sums", lines.answer, lines.sample),
            ("line_step", lines.answer, lines.sample),
            ("line_turn", lines.turn_answer, lines.sample),
            ("feed_back", lines.feedback_answer, lines.feedback_sample),
        )
    },
    "level_overshoot": Entry(
        lambda channels: [overshoot_kernel(axes) for axes in (2, 3)],
        Job(lines.overshoot_answer, 1e-5),
        Job(lines.overshoot_sample, 1e-5),
    ),
    "sharpen_image": Entry(
        lambda channels: [sharpen_kernel(axes) for axes in _AXES],
        Job(smoothing.sharpening_answer, 1e-6),
        Job(smoothing.sharpening_sample, 1e-5),
    ),
    "attenuate_rays": Entry(
        lambda channels: [attenuation_kernel(min(channels, spectral.MATERIALS))],
        Job(spectral.answer, 1e-5),
        Job(spectral.sample, 1e-5),
    ),
}


def default_builds(channels: int) -> list[Kernel]:
    return [kernel for entry in CATALOGUE.values() for kernel in entry.builds(channels)]
