// What the SDK's files share. `av__` keeps these names apart from a plugin's own.
#ifndef ALLUVIUM_INTERNAL_H
#define ALLUVIUM_INTERNAL_H

#include <nanoarrow/nanoarrow.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "alluvium.h"

#define AV_NEW(type, count) ((type *)av_alloc(count, sizeof(type)))
#define AV_COUNT(array) (sizeof(array) / sizeof *(array))
#define AV_MAX_PRECISION 38

// Fills `text` from a function's `format` and `...`, as valid UTF-8.
#define AV_FORMAT_MESSAGE(text, format)                                                            \
    do {                                                                                           \
        va_list arguments;                                                                         \
        va_start(arguments, format);                                                               \
        text = av__repair_utf8(av__vsprintf(format, arguments));                                   \
        va_end(arguments);                                                                         \
    } while (0)

// As in Arrow, an array has one child, and a map has one child that is a struct of key and value.
typedef struct av_type {
    enum ArrowType id;
    int precision, scale;
    bool zoned;
    size_t count;
    const char **names;
    struct av_type *children;
} av_type;

typedef struct ArrowArrayView av_view;

typedef struct {
    const char *name;
    const av_type *type;
    av_view *view;
} av_field;

struct av_batch {
    size_t rows, width, input_rows;
    av_field *fields;
    uint32_t *origin;     // NULL while row n is input row n
    const char **reasons; // for each input row; NULL if it is not rejected
};

// arena.c
void av__arena_keep(void);
void av__arena_clear(void);
char *av__copy(const void *bytes, size_t size);
void *av__grow(const void *items, size_t count, size_t capacity, size_t size);

// text.c
char *av__vsprintf(const char *format, va_list arguments);
bool av__is_utf8(const char *text, size_t size);
char *av__repair_utf8(char *text);

// value.c
const char *av__kind_name(av_kind kind);
const char *av__show(av_value value);

// type.c
extern const av_type av__void;
av_kind av__kind_of(const av_type *type);
const char *av__type_name(const av_type *type);
bool av__type_named(const char *name, av_type *type);
bool av__is_word_char(char c);

// type_parser.c: a text that is malformed fails the call.
const av_type *av__parse_type(const char *text);
const av_type *av__parse_declarations(const char *text);
const char **av__parse_names(const char *text, size_t *count);

// fit.c: a deep copy of `value` in the form that `type` stores; or a null, and `problem` says why.
av_value av__fit(av_value value, const av_type *type, const char *path, const char **problem);

// decode.c, encode.c, gather.c
av_value av__decode(const av_type *type, const av_view *view, size_t row);
av_view *av__new_view(enum ArrowType storage, size_t length, size_t children);
void *av__add_buffer(av_view *view, int index, size_t size);
av_view *av__encode(const av_type *type, const av_value *fitted, size_t count);
av_view *av__gather(const av_view *view, const size_t *rows, size_t count);

// schema.c, ipc.c
av_type av__type_from_arrow(const struct ArrowSchema *schema);
int av__type_to_arrow(const av_type *type, struct ArrowSchema *schema);
av_batch *av__read_batch(const uint8_t *bytes, size_t size);
uint8_t *av__write_batch(const av_batch *batch, size_t *size);

// columns.c, lineage.c
av_field *av__find(const av_batch *batch, const char *name);
av_field *av__require(const av_batch *batch, const char *name);
av_field *av__find_or_append(av_batch *batch, const char *name);
bool av__check_kind(const av_field *field, av_kind kind);
av_value av__read_as(av_batch *batch, size_t row, const char *name, av_value value, av_kind kind);
av_value av__fit_or_reject(av_batch *batch, size_t row, const av_field *field, av_value value);
bool av__is_rejected(const av_batch *batch, size_t row);

// config.c
void av__set_config(const char *json);

// plugin.c: the calls of the contract. `av__finish` follows each, and frees what it returned.
extern av_plugin av__plugin;
const char **av__wanted_columns(size_t *count);
void av__configure(const char *json, size_t size);
av_batch *av__apply(const uint8_t *bytes, size_t size);
const char *av__failure(void);
void av__finish(void);

// component.c, or the native tests
void av__host_log(av_level level, const char *message, size_t size);
bool av__host_read_file(const char *name, char **content_or_error, size_t *size);

#endif
