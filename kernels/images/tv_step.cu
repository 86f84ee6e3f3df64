// One step of Beck and Teboulle's fast gradient projection on the dual of TV denoising. One task a row.
// Planes have a border of zeros: one row above and below, and MARGIN columns or more on either side.
// Dual fields are (2, channels) planes: differences across, then down.
#include "common.h"

constexpr int MARGIN = 16;
enum Coupling { SEPARATE, JOINT, NUCLEAR };

struct Symmetric2x2 {
    Pack xx, xy, yy;
};

INLINE Pack fit_into_ball(Pack squared_length, Pack radius) {
    return radius / root(larger(squared_length, radius * radius + 1e-30f));
}

// The matrix that, applied on the right of a Jacobian with this Gram matrix, clips its singular values.
INLINE Symmetric2x2 clip_singular_values(Symmetric2x2 gram, Pack radius) {
    const Pack mean = 0.5f * (gram.xx + gram.yy), inverse_mean = 1.0f / (mean + 1e-30f);
    const Pack lean = 0.5f * (gram.xx - gram.yy) * inverse_mean, shear = gram.xy * inverse_mean;
    const Pack spread = root(lean * lean + shear * shear);
    const Pack major = fit_into_ball(mean * (1.0f + spread), radius), minor = fit_into_ball(mean * (1.0f - spread), radius);
    const Pack average = 0.5f * (major + minor), contrast = 0.5f * (major - minor) / (spread + 1e-30f);
    return {average + contrast * lean, contrast * shear, average - contrast * lean};
}

// The image is max(noisy + divergence, lowest). `dual` is updated in place; `ahead` is its extrapolation.
KERNEL tv_step(TASKS, const float* noisy, const float* radii, int channels, int rows, int columns, int stride,
               int coupling, float lowest, float momentum, const float* ahead, float* dual, float* next_ahead) {
    const long long plane = (long long)(rows + 2) * stride, down = channels * plane;
    FOR_TASKS(row) {
        FOR_PACKS(column, 0, columns) {
            const long long first = (long long)(row + 1) * stride + MARGIN + column, end = first + down;
            const IntPack index = lane_indices(column);
            const Pack radius = load(radii + first);
            const auto image_at = [&](long long i) {
                const Pack divergence = load(ahead + i) - load(ahead + i - 1) + load(ahead + down + i) -
                                        load(ahead + down + i - stride);
                return larger(load(noisy + i) + divergence, splat(lowest));
            };
            Symmetric2x2 gram = {};
            for (long long i = first; i < end; i += plane) {
                const Pack here = image_at(i);
                const Pack x = zero_unless(index < columns - 1, load(ahead + i) + 0.125f * (image_at(i + 1) - here));
                const Pack y = zero_unless(index < (row + 1 < rows ? columns : 0),
                                           load(ahead + down + i) + 0.125f * (image_at(i + stride) - here));
                store(next_ahead + i, x);
                store(next_ahead + down + i, y);
                gram = {gram.xx + x * x, gram.xy + x * y, gram.yy + y * y};
            }
            Symmetric2x2 clip = {};
            if (coupling == NUCLEAR) clip = clip_singular_values(gram, radius);
            if (coupling == JOINT) clip.xx = clip.yy = fit_into_ball(gram.xx + gram.yy, radius);
            for (long long i = first; i < end; i += plane) {
                const Pack x = load(next_ahead + i), y = load(next_ahead + down + i);
                if (coupling == SEPARATE) clip.xx = clip.yy = fit_into_ball(x * x + y * y, radius);
                const auto advance = [&](long long at, Pack value) {
                    store(next_ahead + at, value + momentum * (value - load(dual + at)));
                    store(dual + at, value);
                };
                advance(i, clip.xx * x + clip.xy * y);
                advance(down + i, clip.xy * x + clip.yy * y);
            }
        }
    }
}
