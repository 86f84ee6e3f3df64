// Pixel-driven back projection: each pixel takes one interpolated sample from every view. One task a tile.
// A sample is weighted by the pixel's magnification relative to the axis: once for the transpose of the
// forward projection, and squared for FBP.
#include "lines.h"

struct TileSums {
    Bundle sums[TILE * TILE];
};

// Two halvings bring any angle into the range where a short series is exact in float32.
INLINE Pack arctangent(Pack tangent) {
    UNROLL for (int halving = 0; halving < 2; ++halving) tangent /= 1.0f + root(1.0f + tangent * tangent);
    Pack series = {};
    UNROLL for (int power = 15; power > 0; power -= 2) series = 1.0f / power - tangent * tangent * series;
    return 4.0f * tangent * series;
}

// Lengths are in pixels. `nearness` is 1 / the source's distance, and 0 for a parallel beam.
// `view_cos` and `view_sin` are padded to whole bands.
KERNEL project_back(TASKS, const float* bundled_views, int channels, const float* view_cos, const float* view_sin,
                    int views, int detectors, float nearness, float axis_offset, float elements_a_pixel,
                    float central_element, int squared, float scale, int rows, int columns, float* image) {
    TEAM_MEMORY(TileSums, tile, 0);
    const int tiles_across = divide_up(columns, TILE);

    // Each pixel stays with one thread throughout, so there are no barriers.
    FOR_TASKS(task) {
        const int top = task / tiles_across * TILE, left = task % tiles_across * TILE;
        const int tall = smaller(TILE, rows - top);
        FOR_EACH(i, tall * TILE) tile.sums[i] = Bundle{};
        for (int first_view = 0; first_view < views; first_view += BAND) {
            const Bundle* band = (const Bundle*)bundled_views + (long long)first_view * line_stride(detectors);
            add_band(tile.sums, tall * TILE, [&](int i, Taps& taps) {
                if (left + i % TILE >= columns) return;
                const float x = left + i % TILE - 0.5f * (columns - 1), y = 0.5f * (rows - 1) - (top + i / TILE);
                set_taps(taps, band, detectors, [&](int line, Pack& position, Pack& weight) {
                    const Pack cos_t = load(view_cos + first_view + line), sin_t = load(view_sin + first_view + line);
                    const Pack depth = 1.0f + (y * nearness) * cos_t - (x * nearness) * sin_t;
                    const Pack magnification = zero_unless(depth > 0.02f, 1.0f / depth);  // or it is at the source
                    Pack across = (axis_offset + x * cos_t + y * sin_t) * magnification;
                    if constexpr (CURVED) across = arctangent(across * nearness) / nearness;
                    position = central_element + across * elements_a_pixel;
                    weight = squared ? magnification * magnification : magnification;
                });
            });
        }
        FOR_EACH(i, tall * TILE) {
            if (left + i % TILE >= columns) continue;
            float* first = image + (long long)(top + i / TILE) * columns + left + i % TILE;
            UNROLL for (int channel = 0; channel < BUNDLE; ++channel)
                if (channel < channels) first[(long long)channel * rows * columns] = tile.sums[i][channel] * scale;
        }
    }
}
