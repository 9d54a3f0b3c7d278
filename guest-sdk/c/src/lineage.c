// Changes a batch's rows, and remembers which input row each came from.
#include "internal.h"

static uint32_t origin_of(const av_batch *batch, size_t row) {
    return batch->origin ? batch->origin[row] : (uint32_t)row;
}

static bool check_row(const av_batch *batch, size_t row) {
    if (row >= batch->rows)
        av_fail("row index %zu is beyond the batch's %zu rows", row, batch->rows);
    return row < batch->rows;
}

bool av__is_rejected(const av_batch *batch, size_t row) {
    return batch->reasons[origin_of(batch, row)];
}

// The row stays in the batch: the host drops all that stems from a rejected row.
void av_reject_at(av_batch *batch, size_t row, const char *format, ...) {
    if (!check_row(batch, row) || av__is_rejected(batch, row)) return;
    AV_FORMAT_MESSAGE(batch->reasons[origin_of(batch, row)], format);
}

void av_take(av_batch *batch, const size_t *rows, size_t count) {
    uint32_t *origin = AV_NEW(uint32_t, count);
    bool unchanged = count == batch->rows;
    for (size_t i = 0; i < count; i++) {
        if (!check_row(batch, rows[i])) return;
        origin[i] = origin_of(batch, rows[i]);
        unchanged &= rows[i] == i;
    }
    if (unchanged) return;
    for (size_t i = 0; i < batch->width; i++) {
        batch->fields[i].view = av__gather(batch->fields[i].view, rows, count);
    }
    batch->origin = origin;
    batch->rows = count;
}

void av_filter(av_batch *batch, const bool *keep) {
    size_t *rows = AV_NEW(size_t, batch->rows), count = 0;
    for (size_t row = 0; row < batch->rows; row++) {
        if (keep[row]) rows[count++] = row;
    }
    av_take(batch, rows, count);
}

void av_explode(av_batch *batch, const char *name) {
    av_field *field = av__require(batch, name);
    if (!field) return;
    if (field->type->id == NANOARROW_TYPE_NA) {
        av_take(batch, NULL, 0);
        return;
    }
    if (field->type->id != NANOARROW_TYPE_LIST) {
        av_fail("cannot explode `%s`: it is %s, not an array", name, av__type_name(field->type));
        return;
    }
    const av_view *lists = field->view, *elements = lists->children[0];
    const int32_t *offsets = lists->buffer_views[1].data.as_int32;
    size_t *parents = AV_NEW(size_t, (size_t)elements->length), count = 0;
    size_t *picked = AV_NEW(size_t, (size_t)elements->length);
    for (size_t row = 0; row < batch->rows; row++) {
        if (ArrowArrayViewIsNull(lists, (int64_t)row)) continue;
        for (int32_t at = offsets[row]; at < offsets[row + 1]; at++) {
            parents[count] = row;
            picked[count++] = (size_t)at;
        }
    }
    // Blanked first, or each list would be copied once for each of its elements.
    field->view = av__new_view(NANOARROW_TYPE_NA, batch->rows, 0);
    av_take(batch, parents, count);
    field->type = field->type->children;
    field->view = av__gather(elements, picked, count);
}
