#include "check.h"

TEST(getters_read_only_the_top_level) {
    av__set_config("{\"deep\": {\"n\": [1, \"}\\\"\"]}, \"n\": -9223372036854775808, \"no\":null,"
                   "\"s\":\"a\\n\\\\\\u00e9\\ud83d\\ude00\", \"x\": 2.5e1, \"b\": true}");
    CHECK(av_config_integer("n", 0) == INT64_MIN);
    CHECK_TEXT(av_config_string("s", ""), "a\n\\é😀");
    CHECK(av_config_double("x", 0) == 25);
    CHECK(av_config_boolean("b", false));
    CHECK(av_config_integer("no", 7) == 7 && av_config_integer("absent", 8) == 8);
    av_config_integer("x", 0);
    CHECK_FAILS("config `x` must be a whole number of 64 bits, not 2.5e1");
    av_config_string("b", "");
    CHECK_FAILS("config `b` must be a string, not true");
}

static void choose_column(av_plugin *plugin) { plugin->columns = av_config_string("column", NULL); }

TEST(columns_follow_the_config_and_include_the_declared_ones) {
    av__plugin =
        (av_plugin){.row = av_skip, .declares = "A int, c int", .configure = choose_column};
    const char *json = "{\"column\": \"a, `b b`\"}";
    av__configure(json, strlen(json));
    CHECK_FAILS("no failure");
    size_t count;
    const char **names = av__wanted_columns(&count);
    CHECK(count == 3);
    CHECK_TEXT(av_sprintf("%s|%s|%s", names[0], names[1], names[2]), "a|b b|c");
}

TEST(a_plugin_needs_a_function) {
    av__configure("{}", 2);
    CHECK_FAILS("AV_PLUGIN needs either .row or .batch. A batch function can call `av_each_row`");
}
