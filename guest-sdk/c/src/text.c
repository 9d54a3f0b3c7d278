// Formatting and UTF-8.
#include "internal.h"

char *av__vsprintf(const char *format, va_list arguments) {
    va_list again;
    va_copy(again, arguments);
    int length = vsnprintf(NULL, 0, format, again);
    va_end(again);
    size_t size = length < 0 ? 1 : (size_t)length + 1;
    char *text = av_alloc(size, 1);
    vsnprintf(text, size, format, arguments);
    return text;
}

char *av_sprintf(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    char *text = av__vsprintf(format, arguments);
    va_end(arguments);
    return text;
}

// The bytes in the first character, or 0 if it is malformed.
static size_t character_size(const uint8_t *bytes, size_t size) {
    if (bytes[0] < 0x80) return 1;
    if (bytes[0] < 0xC2 || bytes[0] > 0xF4) return 0;
    size_t length = bytes[0] < 0xE0 ? 2 : bytes[0] < 0xF0 ? 3 : 4;
    if (length > size) return 0;
    uint32_t code = bytes[0] & (0x7F >> length);
    for (size_t i = 1; i < length; i++) {
        if ((bytes[i] & 0xC0) != 0x80) return 0;
        code = code << 6 | (bytes[i] & 0x3F);
    }
    bool overlong = (length == 3 && code < 0x800) || (length == 4 && code < 0x10000);
    bool surrogate = code >= 0xD800 && code <= 0xDFFF;
    return overlong || surrogate || code > 0x10FFFF ? 0 : length;
}

static size_t valid_prefix(const char *text, size_t size) {
    size_t at = 0, step;
    while (at < size && (step = character_size((const uint8_t *)text + at, size - at))) at += step;
    return at;
}

bool av__is_utf8(const char *text, size_t size) { return valid_prefix(text, size) == size; }

// A malformed message would trap on its way to the host, and be lost.
char *av__repair_utf8(char *text) {
    size_t size = strlen(text), at = 0;
    while ((at += valid_prefix(text + at, size - at)) < size) text[at] = '?';
    return text;
}
