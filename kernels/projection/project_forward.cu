// Joseph's forward projection: each ray takes one interpolated sample from every row or every column.
// A task is a block of rays from neighbouring views, which read the same part of each band.
#include "lines.h"

struct Ray {
    float start, slope, step_length;  // the position on line 0, its change a line, and the path between lines
    int crosses_rows;
};

struct RayBlock {
    Bundle sums[BLOCK_VIEWS * BLOCK_DETECTORS];
    Ray rays[BLOCK_VIEWS * BLOCK_DETECTORS];
};

// The line x cos(a) + y sin(a) = distance, in pixels, with y up and row 0 at the top.
INLINE Ray trace_ray(float cos_a, float sin_a, float distance, int rows, int columns) {
    const float half_height = 0.5f * (rows - 1), half_width = 0.5f * (columns - 1);
    if (absolute(cos_a) >= absolute(sin_a))
        return {half_width + (distance - half_height * sin_a) / cos_a, sin_a / cos_a, 1.0f / absolute(cos_a), 1};
    return {half_height - (distance + half_width * cos_a) / sin_a, cos_a / sin_a, 1.0f / absolute(sin_a), 0};
}

KERNEL project_forward(TASKS, const float* image_rows, const float* image_columns, int channels, int rows,
                       int columns, const float* view_cos, const float* view_sin, int views, const float* fan_cos,
                       const float* fan_sin, const float* distances, int detectors, float pixel_length,
                       float* sinogram) {
    TEAM_MEMORY(RayBlock, block, 0);
    const int blocks_across = divide_up(detectors, BLOCK_DETECTORS);

    // Each ray stays with one thread throughout, so there are no barriers.
    FOR_TASKS(task) {
        const int first_view = task / blocks_across * BLOCK_VIEWS, first_detector = task % blocks_across * BLOCK_DETECTORS;
        const int wide = smaller(BLOCK_DETECTORS, detectors - first_detector);
        const int count = smaller(BLOCK_VIEWS, views - first_view) * wide;
        FOR_EACH(i, count) {
            const int view = first_view + i / wide, detector = first_detector + i % wide;
            const float cos_a = view_cos[view] * fan_cos[detector] + view_sin[view] * fan_sin[detector];
            const float sin_a = view_sin[view] * fan_cos[detector] - view_cos[view] * fan_sin[detector];
            block.rays[i] = trace_ray(cos_a, sin_a, distances[detector], rows, columns);
            block.sums[i] = Bundle{};
        }
        for (int first_line = 0; first_line < larger(rows, columns); first_line += BAND) {
            add_band(block.sums, count, [&](int i, Taps& taps) {
                const Ray ray = block.rays[i];
                const int lines = ray.crosses_rows ? rows : columns, length = ray.crosses_rows ? columns : rows;
                const float entry = ray.start + ray.slope * first_line;
                if (first_line >= lines || entry < -BAND || entry > length + BAND) return;
                const Bundle* band = (const Bundle*)(ray.crosses_rows ? image_rows : image_columns) +
                                     (long long)first_line * line_stride(length);
                set_taps(taps, band, length, [&](int line, Pack& position, Pack& weight) {
                    position = entry + ray.slope * to_float(lane_indices(line));
                    weight = splat(1.0f);
                });
            });
        }
        FOR_EACH(i, count) {
            const Bundle integrals = block.sums[i] * (block.rays[i].step_length * pixel_length);
            float* first = sinogram + (long long)(first_view + i / wide) * detectors + first_detector + i % wide;
            UNROLL for (int channel = 0; channel < BUNDLE; ++channel)
                if (channel < channels) first[(long long)channel * views * detectors] = integrals[channel];
        }
    }
}
