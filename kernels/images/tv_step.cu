// One step of Beck and Teboulle's fast gradient projection on the dual of TV denoising. One task a row.
#include "dual_field.h"

enum Coupling { SEPARATE, JOINT, NUCLEAR };  // COUPLING is one of them
constexpr int JACOBI_SWEEPS = AXES > 2 ? 4 : 1;  // enough for float32

struct Square {
    Pack at[AXES][AXES];
};

template <class Body>
INLINE void for_axes(Body body) {
    UNROLL for (int axis = 0; axis < AXES; ++axis) body(axis);
}

INLINE Pack fit_into_ball(Pack squared_length, Pack radius) {
    return radius / root(larger(squared_length, radius * radius + 1e-30f));
}

// The Jacobi rotation that zeroes entry (p, q) of a symmetric matrix, whose entries are at most 1.
INLINE void rotate(Square& a, Square& vectors, int p, int q) {
    const Pack gap = a.at[q][q] - a.at[p][p], twice = 2.0f * a.at[p][q];
    const Pack tangent = (gap < 0.0f ? -twice : twice) / (absolute(gap) + root(gap * gap + twice * twice) + 1e-15f);
    const Pack cosine = 1.0f / root(1.0f + tangent * tangent), sine = tangent * cosine;
    const auto turn = [&](Pack& x, Pack& y) {
        const Pack before = x;
        x = cosine * before - sine * y, y = sine * before + cosine * y;
    };
    for_axes([&](int i) { turn(a.at[i][p], a.at[i][q]), turn(vectors.at[i][p], vectors.at[i][q]); });
    for_axes([&](int i) { turn(a.at[p][i], a.at[q][i]); });
}

// The matrix that, applied on the right of a Jacobian with this Gram matrix, clips its singular values.
INLINE Square clip_singular_values(Square gram, Pack radius) {
    Square vectors = {}, clip = {};
    Pack trace = splat(1e-30f);
    for_axes([&](int i) { trace += gram.at[i][i], vectors.at[i][i] = splat(1.0f); });
    const Pack inverse_trace = 1.0f / trace;
    for_axes([&](int i) { for_axes([&](int j) { gram.at[i][j] *= inverse_trace; }); });
    KEEP_ROLLED for (int sweep = 0; sweep < JACOBI_SWEEPS; ++sweep) {
        for_axes([&](int p) { for_axes([&](int q) { if (p < q) rotate(gram, vectors, p, q); }); });
    }
    for_axes([&](int k) {
        const Pack share = fit_into_ball(gram.at[k][k] * trace, radius);
        for_axes([&](int i) { for_axes([&](int j) { clip.at[i][j] += share * vectors.at[i][k] * vectors.at[j][k]; }); });
    });
    return clip;
}

// The image is max(noisy + divergence, lowest). The step starts from `dual`, extrapolated away from `before`.
KERNEL tv_step(TASKS, const float* noisy, const float* radii, int channels, int slices, int rows, int columns,
               int stride, float slice_ratio, float lowest, float momentum, const float* before, const float* dual,
               float* next) {
    const Lattice l = {channels, slices, rows, columns, stride};
    const long long plane = field_plane(l), axis_step = channels * plane, pixels = channels * image_plane(l);
    const float step = 1.0f / (AXES > 2 ? 8.0f + 4.0f * slice_ratio * slice_ratio : 8.0f);
    const auto ahead = [&](long long i) { return load(dual + i) + momentum * (load(dual + i) - load(before + i)); };
    const auto image_at = [&](long long pixel, long long i) {
        return larger(load_inside(noisy, pixel, pixels) + divergence(ahead, i, l, slice_ratio), splat(lowest));
    };
    FOR_TASKS(task) {
        const Line line = line_of(task, l);
        const int ends[] = {columns - 1, line.row + 1 < rows ? columns : 0, line.slice + 1 < slices ? columns : 0};
        FOR_PACKS(column, 0, columns) {
            const long long first = line.in_field + column, end = first + axis_step;
            const Pack radius = load_inside(radii, line.in_image + column, image_plane(l));
            Square gram = {};
            KEEP_ROLLED for (long long i = first, pixel = line.in_image + column; i < end; i += plane, pixel += image_plane(l)) {
                const Pack here = image_at(pixel, i);
                Pack moved[AXES], squares = {};
                for_axes([&](int axis) {
                    const Pack rise = image_at(pixel + image_step(l, axis), i + field_step(l, axis)) - here;
                    const Pack value = ahead(i + axis * axis_step) + (axis < 2 ? step : step * slice_ratio) * rise;
                    moved[axis] = zero_unless(lane_indices(column) < ends[axis], value);
                    squares += moved[axis] * moved[axis];
                });
                const Pack share = COUPLING == SEPARATE ? fit_into_ball(squares, radius) : splat(1.0f);
                for_axes([&](int axis) { store(next + i + axis * axis_step, share * moved[axis]); });
                if (COUPLING == JOINT) gram.at[0][0] += squares;
                else for_axes([&](int a) { for_axes([&](int b) { gram.at[a][b] += moved[a] * moved[b]; }); });
            }
            if (COUPLING == SEPARATE) continue;

            const Pack share = fit_into_ball(gram.at[0][0], radius);
            const Square clip = COUPLING == NUCLEAR ? clip_singular_values(gram, radius) : Square{};
            KEEP_ROLLED for (long long i = first; i < end; i += plane) {
                Pack moved[AXES];
                for_axes([&](int axis) { moved[axis] = load(next + i + axis * axis_step); });
                for_axes([&](int axis) {
                    Pack clipped = COUPLING == JOINT ? share * moved[axis] : Pack{};
                    if (COUPLING == NUCLEAR) for_axes([&](int other) { clipped += clip.at[axis][other] * moved[other]; });
                    store(next + i + axis * axis_step, clipped);
                });
            }
        }
    }
}
