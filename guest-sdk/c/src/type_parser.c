// Reads type names, declarations and lists of columns.
#include <ctype.h>

#include "internal.h"

enum { MAX_DEPTH = 32 };

// After a problem the rest is empty, so that parsing runs out by itself.
typedef struct {
    const char *rest, *problem;
} parser;

static void refuse(parser *p, const char *problem) {
    if (!p->problem) p->problem = problem;
    p->rest = "";
}

static bool eat(parser *p, char wanted) {
    while (isspace((uint8_t)*p->rest)) p->rest++;
    if (*p->rest != wanted) return false;
    if (wanted) p->rest++;
    return true;
}

static void expect(parser *p, char wanted) {
    if (eat(p, wanted)) return;
    refuse(p, wanted ? av_sprintf("`%c` is missing", wanted)
                     : av_sprintf("`%s` is left over", p->rest));
}

static const char *word(parser *p) {
    while (isspace((uint8_t)*p->rest)) p->rest++;
    const char *start = p->rest;
    while (av__is_word_char(*p->rest)) p->rest++;
    return av__copy(start, (size_t)(p->rest - start));
}

static const char *field_name(parser *p) {
    const char *name;
    if (eat(p, '`')) {
        char *end = av_alloc(strlen(p->rest) + 1, 1);
        for (name = end; *p->rest && (p->rest[0] != '`' || p->rest[1] == '`'); p->rest++) {
            if (*p->rest == '`') p->rest++;
            *end++ = *p->rest;
        }
        expect(p, '`');
    } else {
        name = word(p);
    }
    if (!*name) refuse(p, "a name is missing");
    return name;
}

static int digit_count(parser *p) {
    const char *digits = word(p);
    size_t size = strlen(digits);
    return size && size <= 2 && strspn(digits, "0123456789") == size ? atoi(digits) : -1;
}

static void parse_decimal(parser *p, av_type *type) {
    type->precision = 10;
    if (!eat(p, '(')) return;
    type->precision = digit_count(p);
    if (eat(p, ',')) type->scale = digit_count(p);
    expect(p, ')');
    if (type->precision < 1 || type->precision > AV_MAX_PRECISION || type->scale < 0 ||
        type->scale > type->precision) {
        refuse(p, "a decimal has a precision of 1 to 38, and a scale of 0 to its precision");
    }
}

static void add_child(av_type *type, const char *name, av_type child) {
    type->names = av__grow(type->names, type->count, type->count + 1, sizeof name);
    type->children = av__grow(type->children, type->count, type->count + 1, sizeof child);
    type->names[type->count] = name;
    type->children[type->count++] = child;
}

static av_type parse(parser *p, int depth);

static void parse_fields(parser *p, av_type *type, int depth) {
    do {
        const char *name = field_name(p);
        for (size_t i = 0; i < type->count; i++) {
            if (!strcasecmp(type->names[i], name)) refuse(p, av_sprintf("`%s` is repeated", name));
        }
        eat(p, ':');
        add_child(type, name, parse(p, depth));
    } while (eat(p, ','));
}

static av_type parse(parser *p, int depth) {
    if (depth > MAX_DEPTH) refuse(p, "it nests deeper than 32 levels");
    const char *name = word(p);
    av_type type;
    if (!av__type_named(name, &type)) {
        refuse(p, *name ? av_sprintf("`%s` is unknown", name) : "a type is missing");
        return av__void;
    }
    av_kind kind = av__kind_of(&type);
    if (kind == AV_DECIMAL) parse_decimal(p, &type);
    if (kind != AV_ARRAY && kind != AV_MAP && kind != AV_STRUCT) return type;
    expect(p, '<');
    if (kind == AV_ARRAY) {
        add_child(&type, "element", parse(p, depth + 1));
    } else if (kind == AV_MAP) {
        av_type entry = {.id = NANOARROW_TYPE_STRUCT};
        add_child(&entry, "key", parse(p, depth + 1));
        expect(p, ',');
        add_child(&entry, "value", parse(p, depth + 1));
        add_child(&type, "key_value", entry);
    } else {
        parse_fields(p, &type, depth + 1);
    }
    expect(p, '>');
    return type;
}

static const av_type *finish(parser *p, av_type type, const char *text, const char *what) {
    expect(p, '\0');
    if (!p->problem) return av__grow(&type, 1, 1, sizeof type);
    av_fail("`%s` is not %s: %s. Types are boolean, byte, short, int, long, float, double, "
            "decimal(p,s), string, binary, date, timestamp, timestamp_ntz, array<T>, map<K,V> and "
            "struct<name:T,…>",
            text, what, p->problem);
    return &av__void;
}

const av_type *av__parse_type(const char *text) {
    parser p = {.rest = text};
    return finish(&p, parse(&p, 0), text, "a type");
}

const av_type *av__parse_declarations(const char *text) {
    parser p = {.rest = text ? text : ""};
    av_type columns = {.id = NANOARROW_TYPE_STRUCT};
    if (!eat(&p, '\0')) parse_fields(&p, &columns, 0);
    return finish(&p, columns, text, "a list of `name type`");
}

const char **av__parse_names(const char *text, size_t *count) {
    parser p = {.rest = text};
    const char **names = AV_NEW(const char *, strlen(text) + 1);
    *count = 0;
    if (eat(&p, '\0')) return names;
    do names[(*count)++] = field_name(&p);
    while (eat(&p, ','));
    expect(&p, '\0');
    if (p.problem) {
        av_fail("`%s` is not a list of columns: %s. Put commas between names, and backticks "
                "around one that is more than letters, digits and `_`",
                text, p.problem);
    }
    return names;
}
