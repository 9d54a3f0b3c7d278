// Runs the tests, and plays the host.
#include "check.h"

av_plugin av__plugin;

static struct {
    const char *name;
    void (*run)(void);
} tests[128];
static size_t test_count, failures;
static const char *running;

void add_test(const char *name, void (*run)(void)) {
    tests[test_count].name = name;
    tests[test_count++].run = run;
}

void check_text(const char *actual, const char *expected, const char *file, int line) {
    if (!actual) actual = "(none)";
    if (!strcmp(actual, expected)) return;
    fprintf(stderr, "%s:%d: %s\n  expected: %s\n    actual: %s\n", file, line, running, expected,
            actual);
    failures++;
}

const char *take_failure(void) {
    static char message[1024];
    snprintf(message, sizeof message, "%s", av_failed() ? av__failure() : "no failure");
    av__finish();
    return message;
}

void av__host_log(av_level level, const char *message, size_t size) {
    printf("%d: %.*s\n", level, (int)size, message);
}

bool av__host_read_file(const char *name, char **content_or_error, size_t *size) {
    *content_or_error = av_sprintf("`%s` is not granted", name);
    *size = strlen(*content_or_error);
    return false;
}

av_batch *sent(const av_batch *batch) {
    size_t size;
    const uint8_t *stream = av__write_batch(batch, &size);
    return av__read_batch(stream, size);
}

av_batch *numbered(size_t rows) {
    av_batch *batch = sent(&(av_batch){.rows = rows});
    av_value *ids = AV_NEW(av_value, rows);
    for (size_t i = 0; i < rows; i++) ids[i] = av_integer((int64_t)i);
    av_set_column(batch, "id", "long", ids);
    return sent(batch);
}

const char *text_of(av_value value) {
    switch (value.kind) {
    case AV_BOOLEAN: return value.boolean ? "true" : "false";
    case AV_STRING: return av_sprintf("'%s'", value.text);
    case AV_BINARY: return av_sprintf("%zu bytes", value.size);
    case AV_DATE: return av_sprintf("day %d", value.days);
    case AV_TIMESTAMP: return av_sprintf("%lldus", (long long)value.micros);
    case AV_ARRAY:
    case AV_MAP:
    case AV_STRUCT: break;
    default: return av__show(value);
    }
    const char *items = "";
    for (size_t i = 0; i < value.size; i++) {
        const char *label = value.kind == AV_MAP      ? av_sprintf("%s=", text_of(value.keys[i]))
                            : value.kind == AV_STRUCT ? av_sprintf("%s:", value.names[i])
                                                      : "";
        items = av_sprintf("%s%s%s%s", items, i ? " " : "", label, text_of(value.items[i]));
    }
    return av_sprintf("[%s]", items);
}

const char *column_text(av_batch *batch, const char *name) {
    return text_of(av_array(av_column(batch, name, AV_ANY), av_row_count(batch)));
}

int main(void) {
    for (size_t i = 0; i < test_count; i++) {
        running = tests[i].name;
        av__plugin = (av_plugin){0};
        tests[i].run();
        CHECK_FAILS("no failure");
    }
    printf("%zu tests of the C SDK, %zu failed checks\n", test_count, failures);
    return failures != 0;
}
