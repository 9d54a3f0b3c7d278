// Runs a row function. Only the columns that it sets or declares are built again.
#include "internal.h"

typedef struct {
    av_field input;
    bool retyped;
    av_value value;    // what was set in this row, if `set_in` is this row's number
    size_t set_in;     // counts from 1
    av_value *outputs; // for each output row; NULL until the column is first set
} cell;

struct av_row {
    av_batch *batch;
    size_t index;
    bool decided;
    cell *cells;
    size_t *parents, count, capacity;
};

static cell *cell_of(av_row *row, const av_field *field) {
    return &row->cells[field - row->batch->fields];
}

static av_value read_input(const cell *c, size_t index) {
    return av__decode(c->input.type, c->input.view, index);
}

static av_value current_value(av_row *row, const av_field *field) {
    const cell *c = cell_of(row, field);
    if (c->set_in == row->index + 1) return c->value;
    av_value value = read_input(c, row->index);
    return c->retyped ? av__fit_or_reject(row->batch, row->index, field, value) : value;
}

av_value av_get(av_row *row, const char *name, av_kind kind) {
    const av_field *field = av__require(row->batch, name);
    if (!field) return av_null();
    const cell *c = cell_of(row, field);
    bool is_set = c->set_in == row->index + 1;
    if (!av__check_kind(is_set ? field : &c->input, kind)) return av_null();
    // A copy, so that a change to it cannot reach a row that was emitted.
    av_value value = is_set ? av__fit_or_reject(row->batch, row->index, field, c->value)
                            : read_input(c, row->index);
    return av__read_as(row->batch, row->index, field->name, value, kind);
}

void av_set(av_row *row, const char *name, av_value value) {
    const av_field *field = av__find(row->batch, name);
    if (!field || (field->type->id == NANOARROW_TYPE_NA && value.kind != AV_NULL)) {
        av_fail("column `%s` %s, so its type must be declared, as in .declares = \"%s string\"",
                name, field ? "has held only nulls" : "is new", name);
        return;
    }
    cell *c = cell_of(row, field);
    if (!c->outputs) {
        c->outputs = AV_NEW(av_value, row->capacity);
        for (size_t i = 0; i < row->count; i++) c->outputs[i] = read_input(c, row->parents[i]);
    }
    c->value = av__fit_or_reject(row->batch, row->index, field, value);
    c->set_in = row->index + 1;
}

bool av_has(const av_row *row, const char *name) { return av_has_column(row->batch, name); }
size_t av_field_count(const av_row *row) { return row->batch->width; }
const char *av_field_name(const av_row *row, size_t index) {
    return av_column_name(row->batch, index);
}

static void make_room(av_row *row) {
    row->capacity *= 2;
    row->parents = av__grow(row->parents, row->count, row->capacity, sizeof *row->parents);
    for (cell *c = row->cells; c < row->cells + row->batch->width; c++) {
        if (c->outputs)
            c->outputs = av__grow(c->outputs, row->count, row->capacity, sizeof(av_value));
    }
}

void av_emit(av_row *row) {
    if (row->count == row->capacity) make_room(row);
    for (size_t i = 0; i < row->batch->width; i++) {
        av_value *outputs = row->cells[i].outputs;
        if (outputs) outputs[row->count] = current_value(row, &row->batch->fields[i]);
    }
    row->parents[row->count++] = row->index;
    row->decided = true;
}

void av_skip(av_row *row) { row->decided = true; }

void av_reject(av_row *row, const char *format, ...) {
    const char *reason;
    AV_FORMAT_MESSAGE(reason, format);
    av_reject_at(row->batch, row->index, "%s", reason);
}

static av_row start(av_batch *batch, const av_type *declared) {
    for (size_t i = 0; i < declared->count; i++) av__find_or_append(batch, declared->names[i]);
    av_row row = {.batch = batch, .cells = AV_NEW(cell, batch->width), .capacity = batch->rows};
    row.parents = AV_NEW(size_t, row.capacity);
    for (size_t i = 0; i < batch->width; i++) row.cells[i].input = batch->fields[i];
    for (size_t i = 0; i < declared->count; i++) {
        av_field *field = av__find(batch, declared->names[i]);
        field->type = &declared->children[i];
        cell_of(&row, field)->retyped = true;
        cell_of(&row, field)->outputs = AV_NEW(av_value, row.capacity);
    }
    return row;
}

static void assemble(const av_row *row) {
    av_batch *batch = row->batch;
    // Blanked first, so that `av_take` does not copy what is about to be replaced.
    av_view *blank = av__new_view(NANOARROW_TYPE_NA, batch->rows, 0);
    for (size_t i = 0; i < batch->width; i++) {
        if (row->cells[i].outputs) batch->fields[i].view = blank;
    }
    av_take(batch, row->parents, row->count);
    for (size_t i = 0; i < batch->width; i++) {
        const av_value *outputs = row->cells[i].outputs;
        if (outputs) batch->fields[i].view = av__encode(batch->fields[i].type, outputs, row->count);
    }
}

void av_each_row(av_batch *batch, void (*function)(av_row *row), const char *declares) {
    av_row row = start(batch, av__parse_declarations(declares));
    for (; row.index < batch->rows && !av_failed(); row.index++) {
        if (av__is_rejected(batch, row.index)) continue;
        size_t before = row.count;
        row.decided = false;
        function(&row);
        if (!row.decided) av_emit(&row);
        if (av__is_rejected(batch, row.index)) row.count = before;
    }
    assemble(&row);
}
