from dataclasses import replace

import pytest

from benchmarks.gpu_model import CARDS, bound_on
from nlctf_gpu.doctor.catalogue import CATALOGUE


@pytest.mark.parametrize("name", CATALOGUE)
def test_each_kernel_has_a_bound_that_halves_on_a_card_twice_as_fast(name):
    kernel, card = CATALOGUE[name].builds(8)[0], CARDS[0]
    faster = replace(card, clock_hz=2 * card.clock_hz, bytes_a_second=2 * card.bytes_a_second)
    slow, fast = (bound_on(each, kernel, registers=96) for each in (card, faster))
    assert slow.roofline_seconds == pytest.approx(2 * fast.roofline_seconds) and fast.roofline_seconds > 0
    assert slow.latency_seconds == pytest.approx(2 * fast.latency_seconds) and fast.latency_seconds > 0


def test_matching_counts_a_difference_a_product_and_a_sum_for_each_value():
    work = bound_on(CARDS[0], CATALOGUE["match_patches"].builds(8)[0], registers=40).work
    assert (work.tasks, work.each.operations) == (103**2, 3 * 80**2 * 36 * 8)
