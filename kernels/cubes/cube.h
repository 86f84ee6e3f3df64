// Cubes of matched patches (Eq. 8): extraction, mode products, and the sum of their estimates.
// Needs PATCH, CHANNELS and MEMBERS. A position is the flat index of a patch's first pixel.
// A volume is an image with its slices one below the other. Its patches reach through DEPTH slices.
#include "products.h"
#include "sums.h"
#include "turns.h"

#ifndef DEPTH
#define DEPTH 1
#endif

constexpr int PIXELS = PATCH * PATCH;
constexpr int LONGEST = PIXELS > MEMBERS ? (PIXELS > CHANNELS ? PIXELS : CHANNELS)
                                         : (MEMBERS > CHANNELS ? MEMBERS : CHANNELS);
constexpr int CUBE_LENGTH = CHANNELS * DEPTH * MEMBERS * padded(PIXELS);
constexpr int RUN = run_of(PATCH);

enum Mode { PIXEL_MODE, CHANNEL_MODE, MEMBER_MODE, DEPTH_MODE };  // the paper's modes 1, 2 and 3, and a fourth

struct CubeStorage {
    float values[CUBE_LENGTH + (RUN > 1 ? LANES : 0)];  // `RowLock::add` reads beyond a run
};

// A tensor laid out as [channel][depth][member][pixel], with padded rows.
struct Tensor {
    float* values;
    int channels, depth, members, pixels;
};

INLINE Tensor whole_cube(float* values) { return {values, CHANNELS, DEPTH, MEMBERS, PIXELS}; }
INLINE int depth_of(Tensor x) { return DEPTH > 1 ? x.depth : 1; }
INLINE int rows_of(Tensor x) { return x.channels * depth_of(x) * x.members; }
INLINE int extent(Tensor x, int mode) {
    return mode == PIXEL_MODE ? x.pixels : mode == CHANNEL_MODE ? x.channels : mode == MEMBER_MODE ? x.members : x.depth;
}

// In the modes before the pixels', a tensor is `batches` matrices, with a row of `width` for each index.
INLINE int batches_of(Tensor x, int mode) {
    return mode == CHANNEL_MODE ? 1 : x.channels * (mode == MEMBER_MODE ? depth_of(x) : 1);
}
INLINE int width_of(Tensor x, int mode) {
    return padded(x.pixels) * (mode == MEMBER_MODE ? 1 : x.members * (mode == CHANNEL_MODE ? depth_of(x) : 1));
}

// `rows` counts those of all slices.
struct Shape {
    int rows, columns, slice_rows;
};

// The index of the pixel in the middle of a match.
INLINE int middle_of(int match, Shape shape) {
    return position_of(match) + (DEPTH / 2 * shape.slice_rows + PATCH / 2) * shape.columns + PATCH / 2;
}

// One factor matrix for each of the paper's modes, back to back.
struct Factors {
    float values[PIXELS * padded(PIXELS) + CHANNELS * padded(CHANNELS) + MEMBERS * padded(MEMBERS)];
};

INLINE float* factor_of(Factors& factors, int mode) {
    return factors.values + (mode > PIXEL_MODE ? PIXELS * padded(PIXELS) : 0) +
           (mode > CHANNEL_MODE ? CHANNELS * padded(CHANNELS) : 0);
}

// Eq. 8: the cube of the patches at `matches`, as they lie in the image.
ROUTINE void extract(float* UNALIASED cube, const float* UNALIASED image, Shape shape, const int* matches) {
    team_packs(0, CHANNELS * DEPTH * MEMBERS, PIXELS, padded(PIXELS),
               [&](int row, int j) { store(cube + row * padded(PIXELS) + j, splat(0.0f)); });
    team_cells(CHANNELS * DEPTH, MEMBERS, PIXELS / (RUN * RUN), [&](int plane, int member, int pixel) {
        const long long top = (long long)(plane / DEPTH) * shape.rows + plane % DEPTH * shape.slice_rows + pixel / PATCH;
        const float* from = image + top * shape.columns + position_of(matches[member]) + pixel % PATCH;
        float* to = cube + (plane * MEMBERS + member) * padded(PIXELS) + pixel;
        UNROLL for (int y = 0; y < RUN; ++y) copy_run<RUN>(to + y * PATCH, from + (long long)y * shape.columns);
    });
    team_sync();
}

// Room for `aggregate`.
struct Scatter {
    int weights[padded(PIXELS) + (RUN > 1 ? LANES : 0)];
    int rows[MEMBERS], columns[MEMBERS];
};

// A parabola along a patch, which is 1 in the middle and would be 0 half a pixel outside.
template <int LENGTH, class Value>
INLINE Value arch(Value at) { return (2.0f * at + 1.0f) * (2.0f * LENGTH - 1.0f - 2.0f * at) * (1.0f / (LENGTH * LENGTH)); }

// Adds `weight` times the cube to the sums of the channels, and the weight to the sum that follows them.
// With `means`, each channel gets its own back, and the weight tapers towards the border, which hides the seams.
// The cube is destroyed.
ROUTINE void aggregate(long long* UNALIASED sums, Shape shape, const int* matches, float* UNALIASED cube,
                       float weight, float peak, Scatter& scatter, const float* means = nullptr) {
    FOR_EACH(member, MEMBERS) {
        const unsigned position = position_of(matches[member]), row = position / shape.columns;
        scatter.rows[member] = row, scatter.columns[member] = position - row * shape.columns;
    }
    const float flat = larger((int)(weight * WEIGHT_UNIT), 1), unit = unit_of(peak) / WEIGHT_UNIT;
    const long long pitch = sums_pitch(shape.columns), down = (CHANNELS + 1) * pitch;
    KEEP_ROLLED for (int slice = 0; slice < DEPTH; ++slice) {
        const auto patch_at = [=](int channel, int member) {
            return cube + ((channel * DEPTH + slice) * MEMBERS + member) * padded(PIXELS);
        };
        team_map(padded(PIXELS), [&](int j) {
            const Pack pixel = to_float(lane_indices(j)), y = to_float(truncated((pixel + 0.5f) * (1.0f / PATCH)));
            const Pack taper = arch<PATCH>(y) * arch<PATCH>(pixel - y * PATCH) * arch<DEPTH>((float)slice);
            store(scatter.weights + j, truncated(flat * (means ? taper : splat(1.0f))));
        });
        team_cells(CHANNELS, MEMBERS, padded(PIXELS) / LANES, [&](int channel, int member, int pack) {
            float* cell = patch_at(channel, member) + pack * LANES;
            const Pack scale = to_float(load(scatter.weights + pack * LANES)) * unit;
            const Pack scaled = clamped((load(cell) + (means ? means[channel] : 0.0f)) * scale, -2e9f, 2e9f);
            store((int*)cell, truncated(scaled + (scaled < 0.0f ? splat(-0.5f) : splat(0.5f))));
        });
        team_sync();
        int first = scatter.rows[0], last = first;
        for (int member = 1; member < MEMBERS; ++member)
            first = smaller(first, scatter.rows[member]), last = larger(last, scatter.rows[member]);

        const int below = slice * shape.slice_rows;
        const RowLock lock(below + first, below + last + PATCH - 1);
        team_cells(CHANNELS + 1, MEMBERS, PIXELS / (RUN * RUN), [&](int channel, int member, int pixel) {
            const int* from = (channel < CHANNELS ? (const int*)patch_at(channel, member) : scatter.weights) + pixel;
            long long* to = sums + (below + scatter.rows[member] + pixel / PATCH) * down + channel * pitch +
                            scatter.columns[member] + pixel % PATCH;
            UNROLL for (int y = 0; y < RUN; ++y) lock.add<RUN>(to + y * down, from + y * PATCH);
        });
        team_sync();
    }
}

// out = A(mode) B(mode)', from the unfoldings of two tensors of one shape.
INLINE void unfolding_product(float* out, Tensor a, const float* b, int mode) {
    const int width = padded(a.pixels);
    if (mode == PIXEL_MODE) team_product(out, 1, a.pixels, width, rows_of(a), a.values, 1, width, b);
    else team_dots(out, batches_of(a, mode), extent(a, mode), width_of(a, mode), a.values, b);
}

// The mode product with the matrix whose entry (new index i, old index k) is matrix[i * i_step + k * k_step].
// In the pixel mode the new index must be the contiguous one.
INLINE Tensor mode_product(float* out, Tensor x, int mode, int length, const float* matrix, int i_step, int k_step) {
    if (mode == PIXEL_MODE) team_product(out, 1, rows_of(x), padded(length), x.pixels, x.values, padded(x.pixels), 1, matrix);
    else team_product(out, batches_of(x, mode), length, width_of(x, mode), extent(x, mode), matrix, i_step, k_step, x.values);
    const auto now = [&](int which) { return mode == which ? length : extent(x, which); };
    return {out, now(CHANNEL_MODE), now(DEPTH_MODE), now(MEMBER_MODE), now(PIXEL_MODE)};
}

INLINE void transpose(float* out, const float* matrix, int rows, int columns) {
    team_cells(1, columns, padded(rows), [&](int, int i, int j) {
        out[i * padded(rows) + j] = j < rows ? matrix[j * padded(columns) + i] : 0.0f;
    });
    team_sync();
}

// X x_mode Q': the coefficients of X in the `rank` columns of Q.
INLINE Tensor analyse(float* out, Tensor x, int mode, const float* q, int rank) {
    return mode_product(out, x, mode, rank, q, 1, padded(rank));
}

// X x_mode Q, where Q has `length` rows. `spare` is scratch for one matrix.
INLINE Tensor synthesise(float* out, Tensor x, int mode, const float* q, int length, float* spare) {
    const int rank = extent(x, mode);
    if (mode == PIXEL_MODE) transpose(spare, q, length, rank);
    return mode_product(out, x, mode, length, mode == PIXEL_MODE ? spare : q, padded(rank), 1);
}

// Eq. 23, the proximal map of the log-sum penalty. `strength` is c1 * gamma.
INLINE Pack log_sum_threshold(Pack x, float strength, float epsilon) {
    const Pack size = absolute(x), discriminant = (size + epsilon) * (size + epsilon) - 4.0f * strength;
    const Pack kept = 0.5f * (size - epsilon + root(larger(discriminant, splat(0.0f))));
    return zero_unless((discriminant > 0.0f) & (kept > 0.0f), x < 0.0f ? -kept : kept);
}
