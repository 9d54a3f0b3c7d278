// Lays values out as Arrow buffers in the arena. The values have been through `av__fit`.
#include "internal.h"

av_view *av__new_view(enum ArrowType storage, size_t length, size_t children) {
    av_view *view = AV_NEW(av_view, 1);
    ArrowArrayViewInitFromType(view, storage);
    view->length = (int64_t)length;
    view->null_count = storage == NANOARROW_TYPE_NA ? view->length : 0;
    view->n_children = (int64_t)children;
    view->children = AV_NEW(av_view *, children);
    // nanoarrow's IPC encoder takes the number of buffers from a view's array.
    struct ArrowArray *array = AV_NEW(struct ArrowArray, 1);
    array->n_buffers = ArrowArrayViewGetNumBuffers(view);
    view->array = array;
    return view;
}

void *av__add_buffer(av_view *view, int index, size_t size) {
    void *bytes = av_alloc(size, 1);
    view->buffer_views[index] = (struct ArrowBufferView){{bytes}, (int64_t)size};
    return bytes;
}

static enum ArrowType storage_of(const av_type *type) {
    if (type->id == NANOARROW_TYPE_DATE32) return NANOARROW_TYPE_INT32;
    return type->id == NANOARROW_TYPE_TIMESTAMP ? NANOARROW_TYPE_INT64 : type->id;
}

static size_t encode_offsets(av_view *view, const av_value *values, size_t count) {
    int32_t *offsets = av__add_buffer(view, 1, (count + 1) * sizeof *offsets);
    size_t total = 0;
    for (size_t i = 0; i < count; i++) offsets[i + 1] = (int32_t)(total += values[i].size);
    return total;
}

static void encode_bytes(av_view *view, const av_value *values, size_t count) {
    uint8_t *end = av__add_buffer(view, 2, encode_offsets(view, values, count));
    for (size_t i = 0; i < count; end += values[i++].size) {
        if (values[i].size) memcpy(end, values[i].bytes, values[i].size);
    }
}

static av_view *encode_items(const av_type *type, const av_value *values, size_t count,
                             size_t total, bool keys) {
    av_value *items = AV_NEW(av_value, total), *end = items;
    for (size_t i = 0; i < count; i++) {
        const av_value *source = keys ? values[i].keys : values[i].items;
        for (size_t j = 0; j < values[i].size; j++) *end++ = source[j];
    }
    return av__encode(type, items, total);
}

static av_view *encode_entries(const av_type *entry, const av_value *maps, size_t count,
                               size_t total) {
    av_view *view = av__new_view(NANOARROW_TYPE_STRUCT, total, 2);
    view->children[0] = encode_items(&entry->children[0], maps, count, total, true);
    view->children[1] = encode_items(&entry->children[1], maps, count, total, false);
    return view;
}

static void encode_fields(av_view *view, const av_type *type, const av_value *values,
                          size_t count) {
    av_value *members = AV_NEW(av_value, count);
    for (size_t field = 0; field < type->count; field++) {
        for (size_t i = 0; i < count; i++) {
            members[i] = values[i].kind == AV_NULL ? av_null() : values[i].items[field];
        }
        view->children[field] = av__encode(&type->children[field], members, count);
    }
}

#define ENCODE_NUMBERS(stored, member)                                                             \
    do {                                                                                           \
        stored *numbers = av__add_buffer(view, 1, count * sizeof(stored));                         \
        for (size_t i = 0; i < count; i++) numbers[i] = (stored)values[i].member;                  \
    } while (0)

av_view *av__encode(const av_type *type, const av_value *values, size_t count) {
    av_view *view = av__new_view(storage_of(type), count, type->count);
    if (type->id == NANOARROW_TYPE_NA) return view;
    uint8_t *valid = av__add_buffer(view, 0, (count + 7) / 8);
    for (size_t i = 0; i < count; i++) {
        if (values[i].kind == AV_NULL) view->null_count++;
        else ArrowBitSet(valid, (int64_t)i);
    }
    switch (type->id) {
    case NANOARROW_TYPE_BOOL: {
        uint8_t *bits = av__add_buffer(view, 1, (count + 7) / 8);
        for (size_t i = 0; i < count; i++) ArrowBitSetTo(bits, (int64_t)i, values[i].boolean);
        break;
    }
    case NANOARROW_TYPE_INT8: ENCODE_NUMBERS(int8_t, integer); break;
    case NANOARROW_TYPE_INT16: ENCODE_NUMBERS(int16_t, integer); break;
    case NANOARROW_TYPE_INT32: ENCODE_NUMBERS(int32_t, integer); break;
    case NANOARROW_TYPE_INT64: ENCODE_NUMBERS(int64_t, integer); break;
    case NANOARROW_TYPE_FLOAT: ENCODE_NUMBERS(float, real); break;
    case NANOARROW_TYPE_DOUBLE: ENCODE_NUMBERS(double, real); break;
    case NANOARROW_TYPE_DECIMAL128: ENCODE_NUMBERS(av_int128, unscaled); break;
    case NANOARROW_TYPE_DATE32: ENCODE_NUMBERS(int32_t, days); break;
    case NANOARROW_TYPE_TIMESTAMP: ENCODE_NUMBERS(int64_t, micros); break;
    case NANOARROW_TYPE_LIST:
        view->children[0] =
            encode_items(type->children, values, count, encode_offsets(view, values, count), false);
        break;
    case NANOARROW_TYPE_MAP:
        view->children[0] =
            encode_entries(type->children, values, count, encode_offsets(view, values, count));
        break;
    case NANOARROW_TYPE_STRUCT: encode_fields(view, type, values, count); break;
    default: encode_bytes(view, values, count);
    }
    return view;
}
