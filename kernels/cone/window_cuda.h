// The values of two blended pillars at and above an index, on CUDA: neighbouring threads read neighbouring values.
// window_host.h offers the same names.
#include "common.h"

struct Neighbours {
    Pack below, above;
};

template <class Body>
INLINE void with_window(float left, float right, float, Body body) {
    body([&](const float* lefts, const float* rights, IntPack index) {
        return Neighbours{lefts[index] * left + rights[index] * right,
                          lefts[index + 1] * left + rights[index + 1] * right};
    });
}
