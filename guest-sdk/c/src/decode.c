// Reads a value out of Arrow buffers.
#include "internal.h"

static av_value *decode_range(const av_type *type, const av_view *view, size_t start, size_t size) {
    av_value *items = AV_NEW(av_value, size);
    for (size_t i = 0; i < size; i++) items[i] = av__decode(type, view, start + i);
    return items;
}

static av_value decode_collection(const av_type *type, const av_view *view, size_t row) {
    const int32_t *offsets = view->buffer_views[1].data.as_int32;
    size_t start = (size_t)offsets[row], size = (size_t)offsets[row + 1] - start;
    av_value value = {.kind = av__kind_of(type), .size = size};
    type = type->children;
    view = view->children[0];
    if (value.kind == AV_ARRAY) {
        value.items = decode_range(type, view, start, size);
    } else {
        value.keys = decode_range(&type->children[0], view->children[0], start, size);
        value.items = decode_range(&type->children[1], view->children[1], start, size);
    }
    return value;
}

static av_value decode_struct(const av_type *type, const av_view *view, size_t row) {
    av_value *items = AV_NEW(av_value, type->count);
    for (size_t i = 0; i < type->count; i++) {
        items[i] = av__decode(&type->children[i], view->children[i], row);
    }
    return (av_value){.kind = AV_STRUCT, .size = type->count, .items = items, .names = type->names};
}

av_value av__decode(const av_type *type, const av_view *view, size_t row) {
    int64_t at = (int64_t)row;
    if (ArrowArrayViewIsNull(view, at)) return av_null();
    const union ArrowBufferViewData data = view->buffer_views[1].data;
    switch (type->id) {
    case NANOARROW_TYPE_BOOL: return av_boolean(ArrowBitGet(data.as_uint8, at));
    case NANOARROW_TYPE_FLOAT: return av_double(data.as_float[row]);
    case NANOARROW_TYPE_DOUBLE: return av_double(data.as_double[row]);
    case NANOARROW_TYPE_DATE32: return av_date(data.as_int32[row]);
    case NANOARROW_TYPE_TIMESTAMP: return av_timestamp(data.as_int64[row]);
    case NANOARROW_TYPE_DECIMAL128: {
        // IPC aligns buffers to 8 bytes only.
        av_int128 unscaled;
        memcpy(&unscaled, data.as_uint8 + row * sizeof unscaled, sizeof unscaled);
        return av_decimal(unscaled, type->scale);
    }
    case NANOARROW_TYPE_STRING:
    case NANOARROW_TYPE_BINARY: {
        size_t start = (size_t)data.as_int32[row], size = (size_t)data.as_int32[row + 1] - start;
        const char *text = size ? view->buffer_views[2].data.as_char + start : "";
        return type->id == NANOARROW_TYPE_STRING ? av_string_n(text, size) : av_binary(text, size);
    }
    case NANOARROW_TYPE_LIST:
    case NANOARROW_TYPE_MAP: return decode_collection(type, view, row);
    case NANOARROW_TYPE_STRUCT: return decode_struct(type, view, row);
    default: return av_integer(ArrowArrayViewGetIntUnsafe(view, at));
    }
}
