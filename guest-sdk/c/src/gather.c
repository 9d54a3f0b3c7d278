// Picks rows of a column by copying from its buffers, without decoding a value.
#include "internal.h"

static const uint8_t *gather_bits(const av_view *from, av_view *to, int buffer,
                                  const size_t *rows) {
    const uint8_t *bits = from->buffer_views[buffer].data.as_uint8;
    uint8_t *picked = av__add_buffer(to, buffer, (size_t)(to->length + 7) / 8);
    for (int64_t i = 0; i < to->length; i++) {
        ArrowBitSetTo(picked, i, ArrowBitGet(bits, (int64_t)rows[i]));
    }
    return picked;
}

static size_t gather_offsets(const int32_t *offsets, av_view *to, const size_t *rows,
                             size_t count) {
    int32_t *picked = av__add_buffer(to, 1, (count + 1) * sizeof *picked);
    for (size_t i = 0; i < count; i++) {
        int32_t size = offsets[rows[i] + 1] - offsets[rows[i]];
        if (__builtin_add_overflow(picked[i], size, &picked[i + 1])) {
            fputs("a column grew past 2 GB; make fewer rows of each batch\n", stderr);
            abort();
        }
    }
    return (size_t)picked[count];
}

static void gather_bytes(const av_view *from, av_view *to, const size_t *rows, size_t count) {
    const int32_t *offsets = from->buffer_views[1].data.as_int32;
    uint8_t *end = av__add_buffer(to, 2, gather_offsets(offsets, to, rows, count));
    for (size_t i = 0; i < count; i++) {
        size_t size = (size_t)(offsets[rows[i] + 1] - offsets[rows[i]]);
        if (size) memcpy(end, from->buffer_views[2].data.as_uint8 + offsets[rows[i]], size);
        end += size;
    }
}

static void gather_items(const av_view *from, av_view *to, const size_t *rows, size_t count) {
    const int32_t *offsets = from->buffer_views[1].data.as_int32;
    size_t total = gather_offsets(offsets, to, rows, count);
    size_t *items = AV_NEW(size_t, total), *end = items;
    for (size_t i = 0; i < count; i++) {
        for (int32_t at = offsets[rows[i]]; at < offsets[rows[i] + 1]; at++) *end++ = (size_t)at;
    }
    to->children[0] = av__gather(from->children[0], items, total);
}

static void gather_numbers(const av_view *from, av_view *to, const size_t *rows, size_t count) {
    size_t width = (size_t)from->layout.element_size_bits[1] / 8;
    const uint8_t *numbers = from->buffer_views[1].data.as_uint8;
    uint8_t *picked = av__add_buffer(to, 1, count * width);
    for (size_t i = 0; i < count; i++) memcpy(picked + i * width, numbers + rows[i] * width, width);
}

av_view *av__gather(const av_view *from, const size_t *rows, size_t count) {
    av_view *to = av__new_view(from->storage_type, count, (size_t)from->n_children);
    if (from->storage_type == NANOARROW_TYPE_NA) return to;
    if (from->null_count) {
        to->null_count =
            to->length - ArrowBitCountSet(gather_bits(from, to, 0, rows), 0, to->length);
    }
    switch (from->storage_type) {
    case NANOARROW_TYPE_BOOL: gather_bits(from, to, 1, rows); break;
    case NANOARROW_TYPE_STRING:
    case NANOARROW_TYPE_BINARY: gather_bytes(from, to, rows, count); break;
    case NANOARROW_TYPE_LIST:
    case NANOARROW_TYPE_MAP: gather_items(from, to, rows, count); break;
    case NANOARROW_TYPE_STRUCT:
        for (int64_t i = 0; i < from->n_children; i++) {
            to->children[i] = av__gather(from->children[i], rows, count);
        }
        break;
    default: gather_numbers(from, to, rows, count);
    }
    return to;
}
