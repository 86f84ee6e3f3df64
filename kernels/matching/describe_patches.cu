// The descriptor of the patch at every position, for match_turned.cu. One task a row of patches.
// `descriptors` has `stride` columns, a whole number of packs, and `image` PATCH more. `cosines` is (ORDERS, PATCH).
#include "descriptors.h"

KERNEL describe_patches(TASKS, const float* image, int rows, int stride, const float* cosines, float* descriptors) {
    const long long plane = (long long)rows * (stride + PATCH);
    FOR_TASKS(row) {
        FOR_PACKS(column, 0, stride) {
            Pack sums[TERMS] = {};
            KEEP_ROLLED for (int y = 0; y < PATCH; ++y) {
                const float* line = image + (long long)(row + y) * (stride + PATCH) + column;
                Pack along[ORDERS] = {};
                KEEP_ROLLED for (int x = 0; x < PATCH; ++x) {
                    UNROLL for (int u = 0; u < ORDERS; ++u) along[u] += cosines[u * PATCH + x] * load(line + x);
                    UNROLL for (int channel = 1; channel < GUIDES; ++channel)
                        sums[mean_index(channel)] += load(line + channel * plane + x) * (1.0f / PATCH);
                }
                for_cosines([&](int v, int u) { sums[term_index(v, u)] += cosines[v * PATCH + y] * along[u]; });
            }
            float* first = descriptors + (long long)row * TERMS * stride + column;
            UNROLL for (int term = 0; term < TERMS; ++term) store(first + term * stride, sums[term]);
        }
    }
}
