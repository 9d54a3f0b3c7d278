// The canonical ABI of wit/plugin.wit. Each struct has the layout of its WIT type on wasm32.
#include "internal.h"

#define IMPORT(name) __attribute__((import_module("alluvium:plugin/host@1.0.0"), import_name(name)))
#define EXPORT(name) __attribute__((export_name("alluvium:plugin/transform@1.0.0#" name)))
#define AFTER(name) __attribute__((export_name("cabi_post_alluvium:plugin/transform@1.0.0#" name)))

typedef struct {
    const void *items;
    size_t count;
} list;

typedef struct {
    uint8_t is_error;
    list content;
} list_result;

typedef struct {
    list name, version;
    uint8_t has_columns;
    list columns;
} info;

typedef struct {
    uint32_t row;
    list reason;
} rejection;

enum { SAME_ROWS, LISTED_ROWS };

typedef struct {
    uint8_t is_error;
    list batch_or_error;
    uint8_t origin_case;
    list origin, rejected;
} output_result;

_Static_assert(sizeof(info) == 28 && sizeof(output_result) == 32, "the layouts are for wasm32");

extern const char av__folder_name[];

IMPORT("log") void av__import_log(av_level level, const char *message, size_t size);
IMPORT("read-file") void av__import_read_file(const char *name, size_t size, list_result *result);

// Not from the arena: the WASI adapter takes its lasting state from here too.
__attribute__((export_name("cabi_realloc"))) void *av__realloc(void *old, size_t old_size,
                                                               size_t alignment, size_t size) {
    (void)old_size, (void)alignment;
    void *memory = realloc(old, size ? size : 1);
    if (!memory) abort();
    return memory;
}

// So that what was printed before a trap is in the log.
__attribute__((constructor)) static void buffer_by_line(void) {
    static char buffer[BUFSIZ];
    setvbuf(stdout, buffer, _IOLBF, sizeof buffer);
}

void av__host_log(av_level level, const char *message, size_t size) {
    av__import_log(level, message, size);
}

bool av__host_read_file(const char *name, char **content_or_error, size_t *size) {
    list_result result;
    av__import_read_file(name, strlen(name), &result);
    *size = result.content.count;
    *content_or_error = av__copy(result.content.items, *size);
    free((void *)result.content.items);
    return !result.is_error;
}

static list string(const char *text) { return (list){text, strlen(text)}; }

static list rejections(const av_batch *batch) {
    size_t count = 0;
    for (size_t row = 0; row < batch->input_rows; row++) count += batch->reasons[row] != NULL;
    rejection *all = AV_NEW(rejection, count), *end = all;
    for (size_t row = 0; row < batch->input_rows; row++) {
        if (batch->reasons[row]) *end++ = (rejection){row, string(batch->reasons[row])};
    }
    return (list){all, count};
}

EXPORT("describe") info *av__export_describe(void) {
    static info result;
    size_t count;
    const char **names = av__wanted_columns(&count);
    list *columns = AV_NEW(list, count);
    for (size_t i = 0; i < count; i++) columns[i] = string(names[i]);
    result = (info){
        .name = string(av__plugin.name ? av__plugin.name : av__folder_name),
        .version = string(av__plugin.version ? av__plugin.version : "0.1.0"),
        .has_columns = names && !av_failed(),
        .columns = {columns, count},
    };
    return &result;
}

EXPORT("configure") list_result *av__export_configure(char *json, size_t size) {
    static list_result result;
    av__configure(json, size);
    free(json);
    fflush(stdout);
    result = av_failed() ? (list_result){true, string(av__failure())} : (list_result){0};
    return &result;
}

EXPORT("apply") output_result *av__export_apply(uint8_t *input, size_t size) {
    static output_result result;
    const av_batch *batch = av__apply(input, size);
    fflush(stdout);
    if (!av_failed()) {
        result = (output_result){.origin_case = batch->origin ? LISTED_ROWS : SAME_ROWS,
                                 .origin = {batch->origin, batch->rows},
                                 .rejected = rejections(batch)};
        result.batch_or_error.items = av__write_batch(batch, &result.batch_or_error.count);
    }
    if (av_failed())
        result = (output_result){.is_error = true, .batch_or_error = string(av__failure())};
    free(input);
    return &result;
}

// The host calls these once it has copied a result.
AFTER("describe") void av__after_describe(void *result) { (void)result, av__finish(); }
AFTER("configure") void av__after_configure(void *result) { (void)result, av__finish(); }
AFTER("apply") void av__after_apply(void *result) { (void)result, av__finish(); }
