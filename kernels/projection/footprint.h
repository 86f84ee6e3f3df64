// Joseph's forward projection as one pixel sees it: the rays of a view that sample it, and their weights.
// T is a float or a Pack. Lengths are in pixels, and depths in the source's distance, which is 1 / `nearness`.
#include "common.h"

// A view, and the pixel's distances from its central ray and from its source.
template <class T>
struct Sight {
    T cos_t, sin_t, beside, depth;
};

template <class T>
INLINE Sight<T> sight_of(float x, float y, T cos_t, T sin_t, float nearness, float axis_offset) {
    return {cos_t, sin_t, axis_offset + x * cos_t + y * sin_t, 1.0f + (y * cos_t - x * sin_t) * nearness};
}

// A ray samples the pixel's row or its column, whichever it crosses more squarely.
template <class T>
struct Crossing {
    T rightwards, downwards;  // the ray's direction
    T weight;                 // the pixel's share of that sample, times the step between samples
};

// The direction is (outwards, onwards) from the central ray, and `miss` is its cross product with the way to the pixel.
template <class T>
INLINE Crossing<T> crossing_of(Sight<T> sight, T outwards, T onwards, T miss) {
    const T rightwards = outwards * sight.cos_t - onwards * sight.sin_t;
    const T downwards = -outwards * sight.sin_t - onwards * sight.cos_t;
    const T step = 1.0f / larger(absolute(rightwards), absolute(downwards));
    return {rightwards, downwards, larger(1.0f - absolute(miss) * step, T{}) * step};
}

// Rays, by their distances from the central one at depth 1.
template <class T>
struct Shadow {
    T lowest, highest;
};

// A ray has weight while its miss is below the larger part of its direction. From the ray through the pixel's centre,
// the miss grows by `depth` and that part by at most `nearness`. So beside the source, any ray may have weight.
template <class T>
INLINE Shadow<T> shadow_of(Sight<T> sight, float nearness) {
    const T clearance = absolute(sight.depth) - nearness, everywhere = T{} + 1e9f;
    const T middle = clearance > 1e-4f ? sight.beside / sight.depth : T{}, fan = middle * nearness;
    const T limit = larger(absolute(fan * sight.cos_t - sight.sin_t), absolute(fan * sight.sin_t + sight.cos_t));
    const T reach = clearance > 1e-4f ? limit / clearance : everywhere;
    return {middle - reach, middle + reach};
}
