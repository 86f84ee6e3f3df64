// Eq. 13c: the feedback is what the prior took. Also each chunk's weighted sum of the squares of the clean image's move.
#include "chunks.h"

KERNEL feed_back(TASKS, const float* noisy, const float* clean, const float* before, const float* weights, int chunks,
                 int chunk_length, int length, float* feedback, float* sums) {
    FOR_TASKS(task) {
        Pack squares = {};
        for_chunk(task, chunks, chunk_length, length, [&](long long i, int pixel, auto read, auto write) {
            const Pack moved = read(clean + i) - read(before + i);
            squares += moved * moved * read(weights + pixel);
            write(feedback + i, read(noisy + i) - read(clean + i));
        });
        const float total = team_sum(squares);
        if (is_leader()) sums[task] = total;
    }
}
