// The memory of one call, freed all at once.
#include "internal.h"

// Large enough that malloc is rare; anything over a quarter of it gets a block of its own.
enum { BLOCK_SIZE = 256 * 1024, ALIGNMENT = _Alignof(av_value) };

typedef struct block {
    struct block *previous;
    _Alignas(ALIGNMENT) char bytes[];
} block;

static block *newest, *newest_kept;
static char *spare;
static size_t spare_size;

static _Noreturn void out_of_memory(size_t count, size_t size) {
    fprintf(stderr, "out of memory for %zu items of %zu bytes\n", count, size);
    abort();
}

static char *add_block(size_t size) {
    block *added = calloc(1, sizeof(block) + size);
    if (!added) out_of_memory(1, size);
    added->previous = newest;
    newest = added;
    return added->bytes;
}

void *av_alloc(size_t count, size_t size) {
    size_t total;
    if (__builtin_mul_overflow(count, size, &total) || total > PTRDIFF_MAX) {
        out_of_memory(count, size);
    }
    total = total ? (total + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT : ALIGNMENT;
    if (total > BLOCK_SIZE / 4) return add_block(total);
    if (total > spare_size) {
        spare = add_block(BLOCK_SIZE);
        spare_size = BLOCK_SIZE;
    }
    spare += total;
    spare_size -= total;
    return spare - total;
}

void *av__grow(const void *items, size_t count, size_t capacity, size_t size) {
    void *grown = av_alloc(capacity, size);
    return count ? memcpy(grown, items, count * size) : grown;
}

char *av__copy(const void *bytes, size_t size) { return av__grow(bytes, size, size + 1, 1); }

void av__arena_keep(void) { newest_kept = newest; }

void av__arena_clear(void) {
    while (newest != newest_kept) {
        block *previous = newest->previous;
        free(newest);
        newest = previous;
    }
    spare_size = 0;
}
