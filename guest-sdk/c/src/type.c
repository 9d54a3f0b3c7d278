// The types, and their Spark SQL names.
#include <ctype.h>

#include "internal.h"

const av_type av__void = {.id = NANOARROW_TYPE_NA};

// The first entry for a type has the name that is shown.
static const struct {
    const char *name;
    enum ArrowType id;
    av_kind kind;
    bool zoned;
} known[] = {
    {"void", NANOARROW_TYPE_NA, AV_NULL, false},
    {"boolean", NANOARROW_TYPE_BOOL, AV_BOOLEAN, false},
    {"byte", NANOARROW_TYPE_INT8, AV_INTEGER, false},
    {"short", NANOARROW_TYPE_INT16, AV_INTEGER, false},
    {"int", NANOARROW_TYPE_INT32, AV_INTEGER, false},
    {"long", NANOARROW_TYPE_INT64, AV_INTEGER, false},
    {"float", NANOARROW_TYPE_FLOAT, AV_DOUBLE, false},
    {"double", NANOARROW_TYPE_DOUBLE, AV_DOUBLE, false},
    {"decimal", NANOARROW_TYPE_DECIMAL128, AV_DECIMAL, false},
    {"string", NANOARROW_TYPE_STRING, AV_STRING, false},
    {"binary", NANOARROW_TYPE_BINARY, AV_BINARY, false},
    {"date", NANOARROW_TYPE_DATE32, AV_DATE, false},
    {"timestamp", NANOARROW_TYPE_TIMESTAMP, AV_TIMESTAMP, true},
    {"timestamp_ntz", NANOARROW_TYPE_TIMESTAMP, AV_TIMESTAMP, false},
    {"array", NANOARROW_TYPE_LIST, AV_ARRAY, false},
    {"map", NANOARROW_TYPE_MAP, AV_MAP, false},
    {"struct", NANOARROW_TYPE_STRUCT, AV_STRUCT, false},
    {"bool", NANOARROW_TYPE_BOOL, AV_BOOLEAN, false},
    {"tinyint", NANOARROW_TYPE_INT8, AV_INTEGER, false},
    {"smallint", NANOARROW_TYPE_INT16, AV_INTEGER, false},
    {"integer", NANOARROW_TYPE_INT32, AV_INTEGER, false},
    {"bigint", NANOARROW_TYPE_INT64, AV_INTEGER, false},
    {"real", NANOARROW_TYPE_FLOAT, AV_DOUBLE, false},
    {"dec", NANOARROW_TYPE_DECIMAL128, AV_DECIMAL, false},
    {"numeric", NANOARROW_TYPE_DECIMAL128, AV_DECIMAL, false},
    {"timestamp_ltz", NANOARROW_TYPE_TIMESTAMP, AV_TIMESTAMP, true},
};

static size_t entry_of(const av_type *type) {
    for (size_t i = 0; i < AV_COUNT(known); i++) {
        if (known[i].id == type->id && known[i].zoned == type->zoned) return i;
    }
    return 0;
}

av_kind av__kind_of(const av_type *type) { return known[entry_of(type)].kind; }

bool av__type_named(const char *name, av_type *type) {
    for (size_t i = 0; i < AV_COUNT(known); i++) {
        if (strcasecmp(known[i].name, name)) continue;
        *type = (av_type){.id = known[i].id, .zoned = known[i].zoned};
        return true;
    }
    return false;
}

bool av__is_word_char(char c) { return isalnum((uint8_t)c) || c == '_' || (uint8_t)c >= 0x80; }

static const char *quoted(const char *name) {
    char *text = av_alloc(strlen(name) + 2, 2), *end = text;
    bool plain = *name;
    *end++ = '`';
    for (const char *c = name; *c; c++) {
        plain &= av__is_word_char(*c);
        if (*c == '`') *end++ = '`';
        *end++ = *c;
    }
    *end = '`';
    return plain ? name : text;
}

const char *av__type_name(const av_type *type) {
    const av_type *children = type->children;
    switch (type->id) {
    case NANOARROW_TYPE_DECIMAL128:
        return av_sprintf("decimal(%d,%d)", type->precision, type->scale);
    case NANOARROW_TYPE_LIST: return av_sprintf("array<%s>", av__type_name(children));
    case NANOARROW_TYPE_MAP:
        return av_sprintf("map<%s,%s>", av__type_name(&children->children[0]),
                          av__type_name(&children->children[1]));
    case NANOARROW_TYPE_STRUCT: {
        const char *fields = "";
        for (size_t i = 0; i < type->count; i++) {
            fields = av_sprintf("%s%s%s:%s", fields, i ? "," : "", quoted(type->names[i]),
                                av__type_name(&children[i]));
        }
        return av_sprintf("struct<%s>", fields);
    }
    default: return known[entry_of(type)].name;
    }
}
