// Converts a value to a column's type exactly, or says why it cannot.
#include <math.h>

#include "internal.h"

static av_int128 power_of_ten(int exponent) {
    static av_int128 powers[AV_MAX_PRECISION + 1];
    if (!powers[0]) {
        powers[0] = 1;
        for (int i = 1; i <= AV_MAX_PRECISION; i++) powers[i] = powers[i - 1] * 10;
    }
    return powers[exponent];
}

// A double stands for the shortest decimal that reads back as it, so 0.1 fits decimal(2,1).
static bool double_to_decimal(double real, int max_scale, av_value *decimal) {
    for (int scale = 0; scale <= max_scale; scale++) {
        if (!(fabs(real) * (double)power_of_ten(scale) <= 1e38)) return false;
        char text[2 * AV_MAX_PRECISION + 8];
        snprintf(text, sizeof text, "%.*f", scale, fabs(real));
        if (strtod(text, NULL) != fabs(real)) continue;
        av_int128 unscaled = 0;
        for (const char *c = text; *c; c++) {
            if (*c != '.') unscaled = unscaled * 10 + (*c - '0');
        }
        *decimal = av_decimal(real < 0 ? -unscaled : unscaled, scale);
        return true;
    }
    return false;
}

static bool rescale(av_value value, int scale, av_int128 *unscaled) {
    if (value.kind == AV_INTEGER) value = av_decimal(value.integer, 0);
    if (value.kind == AV_DOUBLE && !double_to_decimal(value.real, scale, &value)) return false;
    if (value.kind != AV_DECIMAL) return false;
    *unscaled = value.unscaled;
    int64_t shift = (int64_t)scale - value.scale;
    if (!shift || !value.unscaled) return true;
    if (llabs(shift) > AV_MAX_PRECISION) return false;
    av_int128 factor = power_of_ten((int)llabs(shift));
    if (shift > 0) return !__builtin_mul_overflow(value.unscaled, factor, unscaled);
    *unscaled = value.unscaled / factor;
    return value.unscaled % factor == 0;
}

static bool fit_integer(av_value *value, int bits) {
    av_int128 whole, limit = (av_int128)1 << (bits - 1);
    if (!rescale(*value, 0, &whole) || whole < -limit || whole >= limit) return false;
    *value = av_integer((int64_t)whole);
    return true;
}

static bool fit_decimal(av_value *value, const av_type *type) {
    av_int128 unscaled, limit = power_of_ten(type->precision);
    if (!rescale(*value, type->scale, &unscaled)) return false;
    if (unscaled <= -limit || unscaled >= limit) return false;
    *value = av_decimal(unscaled, type->scale);
    return true;
}

static bool fit_real(av_value *value, bool single) {
    if (value->kind != AV_DOUBLE && value->kind != AV_INTEGER) return false;
    double real = value->kind == AV_DOUBLE ? value->real : (double)value->integer;
    if (value->kind == AV_INTEGER && (av_int128)real != value->integer) return false;
    if (single && !isnan(real) && (double)(float)real != real) return false;
    *value = av_double(real);
    return true;
}

static bool fit_scalar(av_value *value, const av_type *type) {
    switch (type->id) {
    case NANOARROW_TYPE_INT8: return fit_integer(value, 8);
    case NANOARROW_TYPE_INT16: return fit_integer(value, 16);
    case NANOARROW_TYPE_INT32: return fit_integer(value, 32);
    case NANOARROW_TYPE_INT64: return fit_integer(value, 64);
    case NANOARROW_TYPE_FLOAT: return fit_real(value, true);
    case NANOARROW_TYPE_DOUBLE: return fit_real(value, false);
    case NANOARROW_TYPE_DECIMAL128: return fit_decimal(value, type);
    default: return value->kind == av__kind_of(type);
    }
}

static av_value misfit(const char **problem, const char *path, const char *what) {
    if (!*problem) *problem = av_sprintf("`%s`: %s", path, what);
    return av_null();
}

static av_value *fit_all(const av_value *items, size_t size, const av_type *type, const char *path,
                         const char **problem) {
    av_value *fitted = AV_NEW(av_value, size);
    for (size_t i = 0; i < size; i++) fitted[i] = av__fit(items[i], type, path, problem);
    return fitted;
}

static av_value fit_map(av_value map, const av_type *parts, const char *path,
                        const char **problem) {
    for (size_t i = 0; i < map.size; i++) {
        if (map.keys[i].kind == AV_NULL) return misfit(problem, path, "a map's key cannot be null");
    }
    map.keys = fit_all(map.keys, map.size, &parts[0], path, problem);
    map.items = fit_all(map.items, map.size, &parts[1], path, problem);
    return map;
}

static av_value fit_struct(av_value given, const av_type *type, const char *path,
                           const char **problem) {
    av_value *items = AV_NEW(av_value, type->count);
    for (size_t i = 0; i < given.size; i++) {
        size_t at = given.names == type->names ? i : 0;
        while (at < type->count && strcasecmp(type->names[at], given.names[i])) at++;
        if (at == type->count) {
            const char *name = av__type_name(type);
            return misfit(problem, path, av_sprintf("%s has no field `%s`", name, given.names[i]));
        }
        const char *inner = NULL;
        items[at] = av__fit(given.items[i], &type->children[at], type->names[at], &inner);
        // The path is joined only on failure, inside the opening backtick.
        if (inner && !*problem) *problem = av_sprintf("`%s.%s", path, inner + 1);
    }
    return (av_value){.kind = AV_STRUCT, .size = type->count, .items = items, .names = type->names};
}

av_value av__fit(av_value value, const av_type *type, const char *path, const char **problem) {
    if (value.kind == AV_NULL) return av_null();
    if (!fit_scalar(&value, type)) {
        const char *what = av_sprintf("%s does not fit %s", av__show(value), av__type_name(type));
        return misfit(problem, path, what);
    }
    switch (value.kind) {
    case AV_STRING:
        if (!av__is_utf8(value.text, value.size)) return misfit(problem, path, "is not UTF-8");
        return av_string_n(value.text, value.size);
    case AV_BINARY: return av_binary(value.bytes, value.size);
    case AV_ARRAY:
        value.items = fit_all(value.items, value.size, type->children, path, problem);
        return value;
    case AV_MAP: return fit_map(value, type->children->children, path, problem);
    case AV_STRUCT: return fit_struct(value, type, path, problem);
    default: return value;
    }
}
