// Small helpers that are the same on both targets.
#include "team.h"

constexpr float HUGE_VALUE = 3e38f;

// Both return `b` where `a` is NaN.
template <class T>
INLINE T smaller(T a, T b) { return a < b ? a : b; }
template <class T>
INLINE T larger(T a, T b) { return a > b ? a : b; }

INLINE Pack clamped(Pack value, float lowest, float highest) {
    return smaller(larger(value, splat(lowest)), splat(highest));
}

template <class Mask>
INLINE Pack zero_unless(Mask keep, Pack value) { return keep ? value : splat(0.0f); }

INLINE int divide_up(int count, int size) { return (count + size - 1) / size; }

// body(index) for every pack of a flat array.
template <class Body>
INLINE void team_map(int length, Body body) {
    FOR_PACKS(i, 0, length) body(i);
    team_sync();
}
