// The conformance plugin. ../README.md says what each act does.
#include <alluvium.h>
#include <ctype.h>
#include <inttypes.h>
#include <string.h>

static void pass(av_batch *batch) { (void)batch; }

static void copy_columns(av_batch *batch) {
    for (size_t i = 0; i < av_column_count(batch); i++) {
        const char *name = av_column_name(batch, i);
        av_set_column(batch, name, av_column_type(batch, name), av_column(batch, name, AV_ANY));
    }
}

static void copy_rows(av_row *row) {
    for (size_t i = 0; i < av_field_count(row); i++) {
        const char *name = av_field_name(row, i);
        av_set(row, name, av_get(row, name, AV_ANY));
    }
}

static void filter(av_batch *batch) {
    const av_value *ids = av_column(batch, "id", AV_INTEGER);
    bool *keep = av_alloc(av_row_count(batch), sizeof *keep);
    for (size_t i = 0; i < av_row_count(batch); i++) {
        keep[i] = ids[i].kind != AV_NULL && ids[i].integer % 2 == 0;
    }
    av_filter(batch, keep);
}

static void slice(av_batch *batch) {
    size_t count = av_row_count(batch) > 2 ? av_row_count(batch) - 2 : 0;
    size_t *rows = av_alloc(count, sizeof *rows);
    for (size_t i = 0; i < count; i++) rows[i] = count - i;
    av_take(batch, rows, count);
}

static void explode(av_batch *batch) { av_explode(batch, "tags"); }

static void reject(av_batch *batch) {
    const av_value *ids = av_column(batch, "id", AV_INTEGER);
    for (size_t i = 0; i < av_row_count(batch); i++) {
        if (ids[i].integer % 2) av_reject_at(batch, i, "id %" PRId64 " is odd", ids[i].integer);
    }
}

static void reshape(av_batch *batch) {
    av_drop(batch, "tags");
    av_rename(batch, "name", "title");
}

static void rows(av_row *row) {
    int64_t id = av_get(row, "id", AV_INTEGER).integer;
    switch (id & 3) {
    case 0: av_skip(row); break;
    case 1: av_reject(row, "id %" PRId64 " is refused", id); break;
    case 2:
        for (int copy = 0; copy < 2; copy++) {
            av_set(row, "copy", av_integer(copy));
            av_emit(row);
        }
        break;
    default: {
        av_value name = av_get(row, "name", AV_STRING);
        for (size_t i = 0; i < name.size; i++) name.text[i] = (char)toupper(name.bytes[i]);
        av_set(row, "name", name);
    }
    }
}

// Sums are made in 128 bits, so that one past a long is rejected rather than wrapped.
static void compute(av_row *row) {
    av_value big = av_get(row, "big", AV_DECIMAL);
    av_value price = av_get(row, "price", AV_DECIMAL);
    av_value at = av_get(row, "at", AV_TIMESTAMP);
    big.unscaled -= 1;
    if (__builtin_mul_overflow(price.unscaled, 2, &price.unscaled) ||
        __builtin_add_overflow(at.micros, 1, &at.micros)) {
        av_reject(row, "`price` or `at` is too large");
    }
    av_set(row, "less", big);
    av_set(row, "price_twice", price);
    av_set(row, "later", at);
}

static void overflow(av_row *row) {
    av_value id = av_get(row, "id", AV_DECIMAL);
    id.unscaled *= 100;
    av_set(row, "small", id);
}

static void file(av_batch *batch) {
    av_log(AV_INFO, "greeting %zu rows", av_row_count(batch));
    av_value greeting = av_string(av_read_file("greeting.txt", NULL));
    av_value *values = av_alloc(av_row_count(batch), sizeof *values);
    for (size_t i = 0; i < av_row_count(batch); i++) values[i] = greeting;
    av_set_column(batch, "greeting", "string", values);
}

static void fail(av_row *row) {
    if (av_get(row, "id", AV_INTEGER).integer == 2) av_fail("boom at id 2");
}

static const av_plugin acts[] = {
    {.name = "pass", .batch = pass},
    {.name = "copy_columns", .batch = copy_columns},
    {.name = "copy_rows", .row = copy_rows},
    {.name = "filter", .batch = filter},
    {.name = "slice", .batch = slice},
    {.name = "explode", .batch = explode},
    {.name = "reject", .batch = reject},
    {.name = "reshape", .batch = reshape},
    {.name = "rows", .row = rows, .declares = "copy int"},
    {.name = "compute",
     .row = compute,
     .declares = "less long, price_twice decimal(38,2), later timestamp"},
    {.name = "overflow", .row = overflow, .declares = "small byte"},
    {.name = "file", .batch = file},
    {.name = "fail", .row = fail},
};

static void configure(av_plugin *plugin) {
    const char *act = av_config_string("act", "");
    for (size_t i = 0; i < sizeof acts / sizeof *acts; i++) {
        if (strcmp(acts[i].name, act)) continue;
        plugin->row = acts[i].row;
        plugin->batch = acts[i].batch;
        plugin->declares = acts[i].declares;
        return;
    }
    av_fail("unknown act `%s`", act);
}

AV_PLUGIN(.name = "conformance", .configure = configure);
