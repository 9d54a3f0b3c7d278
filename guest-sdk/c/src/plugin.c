// The calls of the contract, apart from how they cross into WebAssembly.
#include "internal.h"

static const char *failure;

void av_fail(const char *format, ...) {
    if (!failure) AV_FORMAT_MESSAGE(failure, format);
}

bool av_failed(void) { return failure; }
const char *av__failure(void) { return failure; }

void av_log(av_level level, const char *format, ...) {
    const char *message;
    AV_FORMAT_MESSAGE(message, format);
    av__host_log(level, message, strlen(message));
}

char *av_read_file(const char *name, size_t *size) {
    char *content;
    size_t content_size;
    if (!av__host_read_file(name, &content, &content_size)) {
        av_fail("%s", content);
        content[content_size = 0] = '\0';
    }
    if (size) *size = content_size;
    return content;
}

// The declared columns are asked for too: the host lets a plugin replace only what it was sent.
const char **av__wanted_columns(size_t *count) {
    *count = 0;
    if (!av__plugin.columns) return NULL;
    const av_type *declared = av__parse_declarations(av__plugin.declares);
    const char **names = av__parse_names(av__plugin.columns, count);
    names = av__grow(names, *count, *count + declared->count, sizeof *names);
    for (size_t i = 0; i < declared->count; i++) {
        size_t at = 0;
        while (at < *count && strcasecmp(names[at], declared->names[i])) at++;
        if (at == *count) names[(*count)++] = declared->names[i];
    }
    return names;
}

void av__configure(const char *json, size_t size) {
    av__set_config(av__copy(json, size));
    if (av__plugin.configure) av__plugin.configure(&av__plugin);
    av__arena_keep();
    if (!av__plugin.row == !av__plugin.batch) {
        av_fail("AV_PLUGIN needs either .row or .batch. A batch function can call `av_each_row`");
    }
    // Parsed now, so that a typing mistake shows before any data is read.
    size_t count;
    av__parse_declarations(av__plugin.declares);
    av__wanted_columns(&count);
}

av_batch *av__apply(const uint8_t *bytes, size_t size) {
    av_batch *batch = av__read_batch(bytes, size);
    if (failure) return batch;
    if (av__plugin.row) av_each_row(batch, av__plugin.row, av__plugin.declares);
    else av__plugin.batch(batch);
    return batch;
}

void av__finish(void) {
    failure = NULL;
    av__arena_clear();
}
