// Makes values, and shows them in messages.
#include "internal.h"

av_value av_null(void) { return (av_value){.kind = AV_NULL}; }
av_value av_boolean(bool boolean) { return (av_value){.kind = AV_BOOLEAN, .boolean = boolean}; }
av_value av_integer(int64_t integer) { return (av_value){.kind = AV_INTEGER, .integer = integer}; }
av_value av_double(double real) { return (av_value){.kind = AV_DOUBLE, .real = real}; }
av_value av_date(int32_t days) { return (av_value){.kind = AV_DATE, .days = days}; }
av_value av_timestamp(int64_t micros) { return (av_value){.kind = AV_TIMESTAMP, .micros = micros}; }

av_value av_decimal(av_int128 unscaled, int scale) {
    return (av_value){.kind = AV_DECIMAL, .scale = scale, .unscaled = unscaled};
}

av_value av_string(const char *text) { return text ? av_string_n(text, strlen(text)) : av_null(); }

av_value av_string_n(const char *text, size_t size) {
    return (av_value){.kind = AV_STRING, .size = size, .text = av__copy(text, size)};
}

av_value av_binary(const void *bytes, size_t size) {
    return (av_value){.kind = AV_BINARY, .size = size, .text = av__copy(bytes, size)};
}

av_value av_array(const av_value *items, size_t size) {
    av_value *copies = av__grow(items, size, size, sizeof *items);
    return (av_value){.kind = AV_ARRAY, .size = size, .items = copies};
}

av_value av_map(const av_value *keys, const av_value *items, size_t size) {
    av_value map = av_array(items, size);
    map.kind = AV_MAP;
    map.keys = av__grow(keys, size, size, sizeof *keys);
    return map;
}

av_value av_struct(const char *const *names, const av_value *items, size_t size) {
    const char **copies = AV_NEW(const char *, size);
    for (size_t i = 0; i < size; i++) copies[i] = av__copy(names[i], strlen(names[i]));
    av_value made = av_array(items, size);
    made.kind = AV_STRUCT;
    made.names = copies;
    return made;
}

av_value av_member(av_value parent, const char *name) {
    for (size_t i = 0; parent.kind == AV_STRUCT && i < parent.size; i++) {
        if (!strcasecmp(parent.names[i], name)) return parent.items[i];
    }
    return av_null();
}

const char *av__kind_name(av_kind kind) {
    static const char *const names[] = {
        "null",   "a boolean", "an integer",  "a double", "a decimal", "a string",
        "binary", "a date",    "a timestamp", "an array", "a map",     "a struct",
    };
    return (size_t)kind < AV_COUNT(names) ? names[kind] : "a value of no kind";
}

static const char *show_decimal(av_int128 unscaled, int scale) {
    if (scale < 0 || scale > AV_MAX_PRECISION) {
        return av_sprintf("%se%lld", show_decimal(unscaled, 0), -(long long)scale);
    }
    char text[AV_MAX_PRECISION + 8] = {0}, *start = text + sizeof text - 1;
    av_int128 rest = unscaled;
    for (int place = 0; rest || place <= scale; place++, rest /= 10) {
        if (place && place == scale) *--start = '.';
        *--start = (char)('0' + abs((int)(rest % 10)));
    }
    return av_sprintf("%s%s", unscaled < 0 ? "-" : "", start);
}

static const char *show_double(double real) {
    const char *brief = av_sprintf("%.15g", real);
    return strtod(brief, NULL) == real ? brief : av_sprintf("%.17g", real);
}

const char *av__show(av_value value) {
    switch (value.kind) {
    case AV_INTEGER: return show_decimal(value.integer, 0);
    case AV_DECIMAL: return show_decimal(value.unscaled, value.scale);
    case AV_DOUBLE: return show_double(value.real);
    default: return av__kind_name(value.kind);
    }
}
