// A probe's products with the residual and with the Hessian times the direction, as two sums a chunk.
// The cost is the data term, whose negative gradient is `descent`, plus rho |image - target|^2 / 2.
#include "chunks.h"

KERNEL line_sums(TASKS, const float* probe, const float* image, const float* target, const float* descent,
                 const float* direction, const float* response, const float* rho, int chunks, int chunk_length,
                 int length, float* sums) {
    FOR_TASKS(task) {
        Pack slope = {}, curvature = {};
        for_chunk(task, chunks, chunk_length, length, [&](long long i, int pixel, auto read, auto) {
            const Pack along = read(probe + i), pull = read(rho + pixel);
            slope += along * (read(descent + i) + pull * (read(target + i) - read(image + i)));
            curvature += along * (read(response + i) + pull * read(direction + i));
        });
        const float slopes = team_sum(slope), curvatures = team_sum(curvature);
        if (is_leader()) sums[2 * task] = slopes, sums[2 * task + 1] = curvatures;
    }
}
