// Cubes of matched patches (Eq. 8): extraction, mode products, and the sum of their estimates.
// Needs PATCH, CHANNELS and MEMBERS. A position is the flat index of a patch's top left pixel.
#include "products.h"
#include "turns.h"

constexpr int PIXELS = PATCH * PATCH;
constexpr int LONGEST = PIXELS > MEMBERS ? (PIXELS > CHANNELS ? PIXELS : CHANNELS)
                                         : (MEMBERS > CHANNELS ? MEMBERS : CHANNELS);
constexpr int CUBE_LENGTH = CHANNELS * MEMBERS * padded(PIXELS);
constexpr int MATRIX_LENGTH = LONGEST * padded(LONGEST);
constexpr float WEIGHT_UNIT = 1 << 20;  // the fixed-point value of a weight of 1

enum Mode { PIXEL_MODE, CHANNEL_MODE, MEMBER_MODE };  // the paper's modes 1, 2 and 3

struct CubeStorage {
    float values[CUBE_LENGTH];
};

// A tensor laid out as [channel][member][pixel], with padded rows.
struct Tensor {
    float* values;
    int channels, members, pixels;
};

INLINE Tensor whole_cube(float* values) { return {values, CHANNELS, MEMBERS, PIXELS}; }
INLINE int length_of(Tensor x) { return x.channels * x.members * padded(x.pixels); }
INLINE int extent(Tensor x, int mode) {
    return mode == PIXEL_MODE ? x.pixels : mode == CHANNEL_MODE ? x.channels : x.members;
}

// One factor matrix for each mode, back to back.
struct Factors {
    float values[PIXELS * padded(PIXELS) + CHANNELS * padded(CHANNELS) + MEMBERS * padded(MEMBERS)];
};

INLINE float* factor_of(Factors& factors, int mode) {
    return factors.values + (mode > PIXEL_MODE ? PIXELS * padded(PIXELS) : 0) +
           (mode > CHANNEL_MODE ? CHANNELS * padded(CHANNELS) : 0);
}

// body(row, pixel, place) for every pixel of `planes` planes of patches: `place` is its index in the image.
// Kernels that take no turned matches are spared the strides.
template <bool TURNED, class Body>
INLINE void for_pixels(int planes, int rows, int columns, const int* matches, Body body) {
    team_cells(planes * MEMBERS, PATCH, PATCH, [&](int row, int y, int x) {
        const int match = matches[row % MEMBERS];
        const Walk walk = TURNED ? walk_of(match, columns) : Walk{match, columns, 1};
        body(row, y * PATCH + x, (long long)(row / MEMBERS) * rows * columns + walk.first + y * walk.down + x * walk.across);
    });
}

// Eq. 8: the cube of the patches at `positions`.
template <bool TURNED = false>
ROUTINE void extract(float* UNALIASED cube, const float* UNALIASED image, int rows, int columns,
                     const int* positions) {
    team_packs(0, CHANNELS * MEMBERS, PIXELS, padded(PIXELS),
               [&](int row, int j) { store(cube + row * padded(PIXELS) + j, splat(0.0f)); });
    for_pixels<TURNED>(CHANNELS, rows, columns, positions,
                       [&](int row, int pixel, long long place) { cube[row * padded(PIXELS) + pixel] = image[place]; });
    team_sync();
}

// A parabola along a patch, which is 1 in the middle and would be 0 half a pixel outside.
INLINE Pack arch(Pack at) { return (2.0f * at + 1.0f) * (2.0f * PATCH - 1.0f - 2.0f * at) * (1.0f / PIXELS); }

// Adds `weight` times the cube to the first CHANNELS planes of `sums`, and the weight to the last.
// Integer sums do not depend on the order of the cubes. `unit` is the fixed-point value of 1.
// `weights` is scratch for one patch. Given that, the weight tapers towards the border, which hides the seams.
template <bool TURNED = false>
ROUTINE void aggregate(long long* UNALIASED sums, int rows, int columns, const int* positions,
                       float* UNALIASED cube, float weight, float unit, float* UNALIASED weights = nullptr) {
    const float flat = larger((int)(weight * WEIGHT_UNIT), 1);
    if (weights) {
        team_map(PIXELS, [&](int j) {
            const Pack pixel = to_float(lane_indices(j)), y = to_float(truncated((pixel + 0.5f) * (1.0f / PATCH)));
            store(weights + j, to_float(truncated(flat * (arch(y) * arch(pixel - y * PATCH)))));
        });
    }
    team_columns(0, CHANNELS * MEMBERS, 0, PIXELS, [&](int j) {
        return [=, scale = (weights ? load(weights + j) : splat(flat)) * (unit / WEIGHT_UNIT)](int row) {
            float* cell = cube + row * padded(PIXELS) + j;
            const Pack scaled = clamped(load(cell) * scale, -2e9f, 2e9f);
            store(cell, scaled + (scaled < 0.0f ? splat(-0.5f) : splat(0.5f)));
        };
    });
    team_sync();
    int first = position_of(positions[0]), last = first;
    for (int member = 1; member < MEMBERS; ++member)
        first = smaller(first, position_of(positions[member])), last = larger(last, position_of(positions[member]));

    const RowLock lock(first / columns, last / columns + PATCH - 1);
    const long long plane = (long long)rows * columns;
    for_pixels<TURNED>(CHANNELS, rows, columns, positions, [&](int row, int pixel, long long place) {
        lock.add(sums + place, (int)cube[row * padded(PIXELS) + pixel]);
    });
    team_cells(MEMBERS, PATCH, PATCH, [&](int member, int y, int x) {
        lock.add(sums + CHANNELS * plane + position_of(positions[member]) + y * columns + x,
                 (int)(weights ? weights[y * PATCH + x] : flat));
    });
    team_sync();
}

// out = A(mode) B(mode)', from the unfoldings of two tensors of one shape.
INLINE void unfolding_product(float* out, Tensor a, const float* b, int mode) {
    const int width = padded(a.pixels);
    if (mode == PIXEL_MODE) {
        team_product(out, 1, a.pixels, width, a.channels * a.members, a.values, 1, width, b);
    } else {
        const bool by_channel = mode == CHANNEL_MODE;
        team_dots(out, by_channel ? 1 : a.channels, extent(a, mode), by_channel ? a.members * width : width,
                  a.values, b);
    }
}

// The mode product with the matrix whose entry (new index i, old index k) is matrix[i * i_step + k * k_step].
// In the pixel mode the new index must be the contiguous one.
INLINE Tensor mode_product(float* out, Tensor x, int mode, int length, const float* matrix, int i_step, int k_step) {
    const int width = padded(x.pixels);
    if (mode == PIXEL_MODE) {
        team_product(out, 1, x.channels * x.members, padded(length), x.pixels, x.values, width, 1, matrix);
        return {out, x.channels, x.members, length};
    }
    const bool by_channel = mode == CHANNEL_MODE;
    team_product(out, by_channel ? 1 : x.channels, length, by_channel ? x.members * width : width, extent(x, mode),
                 matrix, i_step, k_step, x.values);
    return {out, by_channel ? length : x.channels, by_channel ? x.members : length, x.pixels};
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
