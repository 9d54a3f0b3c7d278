// A test is a function that registers itself. Each runs as one call of a fresh plugin.
#ifndef CHECK_H
#define CHECK_H

#include "src/internal.h"

#define TEST(name)                                                                                 \
    static void name(void);                                                                        \
    __attribute__((constructor)) static void register_##name(void) { add_test(#name, name); }      \
    static void name(void)

#define CHECK_TEXT(actual, expected) check_text(actual, expected, __FILE__, __LINE__)
#define CHECK(condition) CHECK_TEXT((condition) ? #condition : "false", #condition)
// A failure that no test expects fails the test.
#define CHECK_FAILS(expected) CHECK_TEXT(take_failure(), expected)

#define VALUES(...) ((av_value[]){__VA_ARGS__})
#define ARRAY(...) av_array(VALUES(__VA_ARGS__), AV_COUNT(VALUES(__VA_ARGS__)))

void add_test(const char *name, void (*run)(void));
void check_text(const char *actual, const char *expected, const char *file, int line);
// Ends the call, and so frees all of its memory.
const char *take_failure(void);

// A batch whose column `id` counts from 0.
av_batch *numbered(size_t rows);
// The batch as the other side of an IPC stream reads it.
av_batch *sent(const av_batch *batch);
const char *text_of(av_value value);
const char *column_text(av_batch *batch, const char *name);

#endif
