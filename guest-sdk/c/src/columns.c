// Reads and changes a batch's columns.
#include "internal.h"

av_field *av__find(const av_batch *batch, const char *name) {
    // Row functions ask for the same columns over and over, so the search starts at the last hit.
    static size_t last;
    for (size_t tried = 0; tried < batch->width; tried++, last++) {
        if (last >= batch->width) last = 0;
        if (!strcasecmp(batch->fields[last].name, name)) return &batch->fields[last];
    }
    return NULL;
}

av_field *av__require(const av_batch *batch, const char *name) {
    av_field *field = av__find(batch, name);
    if (field || av_failed()) return field;
    const char *names = "";
    for (size_t i = 0; i < batch->width; i++) {
        names = av_sprintf("%s%s%s", names, i ? ", " : "", batch->fields[i].name);
    }
    av_fail("there is no column `%s` (the plugin has: [%s]). Check the name and the grant, or "
            "declare the column in `source.types` if it comes later",
            name, names);
    return NULL;
}

av_field *av__find_or_append(av_batch *batch, const char *name) {
    av_field *field = av__find(batch, name);
    if (field) return field;
    batch->fields = av__grow(batch->fields, batch->width, batch->width + 1, sizeof *field);
    field = &batch->fields[batch->width++];
    *field = (av_field){av__copy(name, strlen(name)), &av__void,
                        av__new_view(NANOARROW_TYPE_NA, batch->rows, 0)};
    return field;
}

bool av__check_kind(const av_field *field, av_kind kind) {
    if (kind == AV_ANY) return true;
    av_kind held = av__kind_of(field->type);
    if (held == kind || held == AV_NULL) return true;
    if (held == AV_INTEGER && (kind == AV_DOUBLE || kind == AV_DECIMAL)) return true;
    av_fail("column `%s` is %s, but the plugin reads it as %s. Give it a type in `source.types`, "
            "or read it as AV_ANY",
            field->name, av__type_name(field->type), av__kind_name(kind));
    return false;
}

av_value av__fit_or_reject(av_batch *batch, size_t row, const av_field *field, av_value value) {
    const char *problem = NULL;
    value = av__fit(value, field->type, field->name, &problem);
    if (!problem) return value;
    av_reject_at(batch, row, "%s", problem);
    return av_null();
}

// A column of whole numbers is inferred as long, though the next file may hold fractions.
av_value av__read_as(av_batch *batch, size_t row, const char *name, av_value value, av_kind kind) {
    static const av_type real = {.id = NANOARROW_TYPE_DOUBLE};
    if (value.kind != AV_INTEGER) return value;
    if (kind == AV_DECIMAL) return av_decimal(value.integer, 0);
    if (kind != AV_DOUBLE) return value;
    return av__fit_or_reject(batch, row, &(av_field){.name = name, .type = &real}, value);
}

size_t av_row_count(const av_batch *batch) { return batch->rows; }
size_t av_column_count(const av_batch *batch) { return batch->width; }
bool av_has_column(const av_batch *batch, const char *name) { return av__find(batch, name); }

const char *av_column_name(const av_batch *batch, size_t index) {
    if (index < batch->width) return batch->fields[index].name;
    av_fail("column index %zu is beyond the batch's %zu columns", index, batch->width);
    return "";
}

const char *av_column_type(const av_batch *batch, const char *name) {
    const av_field *field = av__require(batch, name);
    return av__type_name(field ? field->type : &av__void);
}

const av_view *av_column_view(const av_batch *batch, const char *name) {
    const av_field *field = av__require(batch, name);
    return field ? field->view : av__new_view(NANOARROW_TYPE_NA, batch->rows, 0);
}

av_value *av_column(av_batch *batch, const char *name, av_kind kind) {
    av_value *values = AV_NEW(av_value, batch->rows);
    const av_field *field = av__require(batch, name);
    if (!field || !av__check_kind(field, kind)) return values;
    for (size_t row = 0; row < batch->rows; row++) {
        av_value value = av__decode(field->type, field->view, row);
        values[row] = av__read_as(batch, row, field->name, value, kind);
    }
    return values;
}

void av_set_column(av_batch *batch, const char *name, const char *type, const av_value *values) {
    if (!type && !av__find(batch, name)) {
        av_fail("column `%s` is new, so `av_set_column` needs its type, such as \"string\"", name);
        return;
    }
    av_field *field = av__find_or_append(batch, name);
    if (type) field->type = av__parse_type(type);
    av_value *fitted = AV_NEW(av_value, batch->rows);
    for (size_t row = 0; row < batch->rows; row++) {
        if (!type && field->type->id == NANOARROW_TYPE_NA && values[row].kind != AV_NULL) {
            av_fail("column `%s` has held only nulls, so `av_set_column` needs its type", name);
        }
        fitted[row] = av__fit_or_reject(batch, row, field, values[row]);
    }
    field->view = av__encode(field->type, fitted, batch->rows);
}

void av_drop(av_batch *batch, const char *name) {
    av_field *field = av__require(batch, name);
    if (!field) return;
    batch->width--;
    memmove(field, field + 1, (size_t)(batch->fields + batch->width - field) * sizeof *field);
}

void av_rename(av_batch *batch, const char *from, const char *to) {
    av_field *field = av__require(batch, from), *taken = av__find(batch, to);
    if (!field) return;
    if (taken && taken != field) {
        av_fail("cannot rename `%s`: there is a column `%s` already. Drop it first", from, to);
    } else {
        field->name = av__copy(to, strlen(to));
    }
}
