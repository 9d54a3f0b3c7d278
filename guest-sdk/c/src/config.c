// The top-level values of the config. The host sends well-formed JSON.
#include <errno.h>

#include "internal.h"

static const char *config = "{}";

void av__set_config(const char *json) { config = json; }
const char *av_config_json(void) { return config; }

static const char *skip_any(const char *at, const char *characters) {
    return at + strspn(at, characters);
}

static const char *skip_string(const char *at) {
    for (at++; *at && *at != '"'; at++) at += at[0] == '\\' && at[1];
    return at + (*at != 0);
}

// Stops at the comma or brace after the value.
static const char *skip_value(const char *at) {
    for (int depth = 0; *at && (depth || (*at != ',' && *at != '}'));) {
        depth += (*at == '{' || *at == '[') - (*at == '}' || *at == ']');
        at = *at == '"' ? skip_string(at) : at + 1;
    }
    return at;
}

// Reads \uXXXX, or a surrogate pair of them.
static uint32_t read_code_point(const char **at) {
    unsigned code = 0, low = 0;
    int size = 2;
    sscanf(*at, "\\u%4x%n", &code, &size);
    *at += size;
    if (code >> 10 != 0xD800 >> 10 || sscanf(*at, "\\u%4x%n", &low, &size) != 1) return code;
    *at += size;
    return 0x10000 + ((code & 0x3FF) << 10) + (low & 0x3FF);
}

static char *put_utf8(char *end, uint32_t code) {
    static const uint8_t leads[] = {0x00, 0xC0, 0xE0, 0xF0};
    int more = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000);
    *end++ = (char)(leads[more] | code >> 6 * more);
    while (more--) *end++ = (char)(0x80 | (code >> 6 * more & 0x3F));
    return end;
}

static const char *read_string(const char *at) {
    static const char escapes[] = "bfnrt", meanings[] = "\b\f\n\r\t";
    const char *stop = skip_string(at) - 1;
    char *text = av_alloc((size_t)(stop - at) + 1, 1), *end = text;
    for (at++; at < stop;) {
        if (*at != '\\') {
            *end++ = *at++;
        } else if (at[1] == 'u') {
            end = put_utf8(end, read_code_point(&at));
        } else {
            const char *escape = strchr(escapes, at[1]);
            *end++ = escape ? meanings[escape - escapes] : at[1];
            at += 2;
        }
    }
    return text;
}

// Where the key's value starts, or NULL if it is absent or null.
static const char *find(const char *key) {
    const char *at = skip_any(config, " \t\r\n");
    if (*at != '{') {
        av_fail("the config must be a mapping, to hold `%s`", key);
        return NULL;
    }
    for (at++; *(at = skip_any(at, ", \t\r\n")) == '"'; at = skip_value(at)) {
        bool found = !strcmp(read_string(at), key);
        at = skip_any(skip_string(at), ": \t\r\n");
        if (found) return *at == 'n' ? NULL : at;
    }
    return NULL;
}

static bool check(bool is_right, const char *key, const char *value, const char *wanted) {
    if (is_right) return true;
    av_fail("config `%s` must be %s, not %.*s", key, wanted, (int)(skip_value(value) - value),
            value);
    return false;
}

const char *av_config_string(const char *key, const char *fallback) {
    const char *at = find(key);
    return at && check(*at == '"', key, at, "a string") ? read_string(at) : fallback;
}

int64_t av_config_integer(const char *key, int64_t fallback) {
    const char *at = find(key);
    if (!at) return fallback;
    char *end;
    errno = 0;
    int64_t integer = strtoll(at, &end, 10);
    bool is_whole = end != at && !errno && !strchr(".eE", *end);
    return check(is_whole, key, at, "a whole number of 64 bits") ? integer : fallback;
}

double av_config_double(const char *key, double fallback) {
    const char *at = find(key);
    if (!at) return fallback;
    char *end;
    double real = strtod(at, &end);
    return check(end != at, key, at, "a number") ? real : fallback;
}

bool av_config_boolean(const char *key, bool fallback) {
    const char *at = find(key);
    return at && check(*at == 't' || *at == 'f', key, at, "true or false") ? *at == 't' : fallback;
}
