// A patch's descriptor: the cosine coefficients of its first channel, of order v down and u across for v + u
// below ORDERS, and then the coefficient of order 0 of each other channel. Needs ORDERS and GUIDES, the channels.
// An image's descriptors are laid out as [row][term][column].
#include "common.h"

constexpr int COSINE_TERMS = ORDERS * (ORDERS + 1) / 2, TERMS = COSINE_TERMS + GUIDES - 1;

INLINE int term_index(int v, int u) { return (v + u) * (v + u + 1) / 2 + v; }
INLINE int mean_index(int channel) { return channel ? COSINE_TERMS + channel - 1 : 0; }

// body(v, u) for every cosine term. Unrolled, so that arrays with these indices stay in registers.
template <class Body>
INLINE void for_cosines(Body body) {
    UNROLL for (int v = 0; v < ORDERS; ++v) {
        UNROLL for (int u = 0; u < ORDERS; ++u)
            if (v + u < ORDERS) body(v, u);
    }
}
