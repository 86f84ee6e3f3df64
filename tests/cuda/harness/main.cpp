// One launch as a program of its own, since AddressSanitizer must own the process.
// Usage: program BLOCKS THREADS SHARED_BYTES POISON BACKWARDS SIGNATURE < arguments > buffers
// The input is a count of buffers, each buffer's size and bytes, then a slot for each parameter. A pointer's
// slot holds its buffer's number from 1, or 0 for null. Each buffer gets an allocation of its exact size.
#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>

#include "runtime.h"

static void read_exactly(void* to, size_t bytes) {
    if (fread(to, 1, bytes, stdin) != bytes) abort();
}

int main(int, char** words) {
    constexpr int MOST = 64;
    static Slot count, sizes[MOST], slots[MOST];
    static void* buffers[MOST];
    read_exactly(&count, sizeof count);
    for (Slot i = 1; i <= count; ++i) {
        read_exactly(sizes + i, sizeof(Slot));
        if (posix_memalign(buffers + i, 256, sizes[i])) abort();
        read_exactly(buffers[i], sizes[i]);
    }
    const char* signature = words[6];
    for (int i = 0; signature[i]; ++i) {
        read_exactly(slots + i, sizeof(Slot));
        if (isupper(signature[i])) slots[i] = (Slot)buffers[slots[i]];
    }
    const char* error =
        launch(atoi(words[1]), atoi(words[2]), atoi(words[3]), atoi(words[4]), atoi(words[5]), 0, signature, slots);
    if (error) return fputs(error, stderr), 1;
    for (Slot i = 1; i <= count; ++i) fwrite(buffers[i], 1, sizes[i], stdout);
}
