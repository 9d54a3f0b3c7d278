// Checks the column `iban`, writes it without spaces and in upper case, and adds its `country`.
#include <alluvium.h>
#include <ctype.h>

static bool required;

static void configure(av_plugin *plugin) {
    (void)plugin;
    required = av_config_boolean("required", false);
}

// ISO 13616: with its first four characters moved to the end, and A to Z read as 10 to 35, an IBAN
// leaves 1 when divided by 97.
static bool is_iban(const unsigned char *code, size_t size) {
    if (size < 15 || size > 34 || !isalpha(code[0]) || !isalpha(code[1])) return false;
    int remainder = 0;
    for (size_t i = 0; i < size; i++) {
        int c = code[(i + 4) % size];
        if (!isalnum(c)) return false;
        remainder = (isdigit(c) ? remainder * 10 + c - '0' : remainder * 100 + c - 'A' + 10) % 97;
    }
    return remainder == 1;
}

static void check_iban(av_row *row) {
    av_value iban = av_get(row, "iban", AV_STRING);
    if (iban.kind == AV_NULL) {
        if (required) av_reject(row, "`iban` is missing");
        return;
    }
    size_t size = 0;
    for (size_t i = 0; i < iban.size; i++) {
        if (iban.text[i] != ' ') iban.text[size++] = (char)toupper(iban.bytes[i]);
    }
    if (!is_iban(iban.bytes, size)) {
        av_reject(row, "`iban` is not a valid IBAN");
        return;
    }
    av_set(row, "iban", av_string_n(iban.text, size));
    av_set(row, "country", av_string_n(iban.text, 2));
}

AV_PLUGIN(.name = "iban", .row = check_iban, .columns = "iban", .declares = "country string",
          .configure = configure);
