#include <math.h>

#include "check.h"

// The value as it comes out of an IPC stream after a change of rows, or why its row was rejected.
static const char *stored(const char *type, av_value value) {
    av_batch *batch = numbered(2);
    av_set_column(batch, "x", type, VALUES(av_null(), value));
    if (batch->reasons[1]) return batch->reasons[1];
    batch = sent(batch);
    av_take(batch, (size_t[]){1, 0, 1}, 3);
    batch = sent(batch);
    const av_value *values = av_column(batch, "x", AV_ANY);
    CHECK_TEXT(av_column_type(batch, "x"), type);
    CHECK(values[1].kind == AV_NULL);
    return text_of(values[2]);
}

static av_int128 nines(int count) { return count ? nines(count - 1) * 10 + 9 : 0; }

TEST(extreme_values_stay_exact) {
    CHECK_TEXT(stored("boolean", av_boolean(true)), "true");
    CHECK_TEXT(stored("byte", av_integer(-128)), "-128");
    CHECK_TEXT(stored("short", av_integer(32767)), "32767");
    CHECK_TEXT(stored("int", av_integer(INT32_MIN)), "-2147483648");
    CHECK_TEXT(stored("long", av_integer(INT64_MIN)), "-9223372036854775808");
    CHECK_TEXT(stored("float", av_double(NAN)), "nan");
    CHECK_TEXT(stored("double", av_double(-INFINITY)), "-inf");
    CHECK_TEXT(stored("decimal(38,38)", av_decimal(-nines(38), 38)),
               "-0.99999999999999999999999999999999999999");
    CHECK_TEXT(stored("string", av_string("é😀")), "'é😀'");
    CHECK_TEXT(stored("string", av_string("")), "''");
    CHECK_TEXT(stored("binary", av_binary("\0\xff", 2)), "2 bytes");
    CHECK_TEXT(stored("date", av_date(-719162)), "day -719162");
    CHECK_TEXT(stored("timestamp", av_timestamp(INT64_MAX)), "9223372036854775807us");
    CHECK_TEXT(stored("timestamp_ntz", av_timestamp(-1)), "-1us");
    CHECK_TEXT(stored("void", av_null()), "null");
}

TEST(nested_values_keep_their_nulls) {
    av_value map = av_map(VALUES(av_string("k")), VALUES(ARRAY(av_integer(1), av_null())), 1);
    av_value parent = av_struct((const char *[]){"M"}, &map, 1);
    CHECK_TEXT(
        stored("array<struct<`a``b c`:void,m:map<string,array<int>>>>", ARRAY(av_null(), parent)),
        "[null [a`b c:null m:['k'=[1 null]]]]");
    CHECK_TEXT(text_of(av_member(parent, "m")), "['k'=[1 null]]");
}

TEST(numbers_change_type_when_nothing_is_lost) {
    CHECK_TEXT(stored("decimal(4,2)", av_integer(99)), "99.00");
    CHECK_TEXT(stored("decimal(38,20)", av_double(-0.1)), "-0.10000000000000000000");
    CHECK_TEXT(stored("int", av_decimal(500, 2)), "5");
    CHECK_TEXT(stored("long", av_double(1e18)), "1000000000000000000");
    CHECK_TEXT(stored("float", av_double(0.1f)), "0.10000000149011612");
}

TEST(a_value_that_does_not_fit_rejects_its_row) {
    CHECK_TEXT(stored("byte", av_integer(128)), "`x`: 128 does not fit byte");
    CHECK_TEXT(stored("long", av_double(1.5)), "`x`: 1.5 does not fit long");
    CHECK_TEXT(stored("long", av_double(NAN)), "`x`: nan does not fit long");
    CHECK_TEXT(stored("long", av_double(1e300)), "`x`: 1e+300 does not fit long");
    CHECK_TEXT(stored("float", av_double(0.1)), "`x`: 0.1 does not fit float");
    CHECK_TEXT(stored("double", av_integer(INT64_MAX)),
               "`x`: 9223372036854775807 does not fit double");
    CHECK_TEXT(stored("decimal(4,2)", av_integer(100)), "`x`: 100 does not fit decimal(4,2)");
    CHECK_TEXT(stored("decimal(4,2)", av_decimal(1, 3)), "`x`: 0.001 does not fit decimal(4,2)");
    CHECK_TEXT(stored("decimal(38,38)", av_integer(7)), "`x`: 7 does not fit decimal(38,38)");
    CHECK_TEXT(stored("date", av_string("today")), "`x`: a string does not fit date");
    CHECK_TEXT(stored("string", av_string("\xed\xa0\x80")), "`x`: is not UTF-8");
    CHECK_TEXT(stored("map<int,int>", av_map(VALUES(av_null()), VALUES(av_null()), 1)),
               "`x`: a map's key cannot be null");
    av_value parent = av_struct((const char *[]){"a"}, VALUES(av_integer(300)), 1);
    CHECK_TEXT(stored("array<struct<a:byte>>", ARRAY(parent)), "`x.a`: 300 does not fit byte");
    CHECK_TEXT(stored("struct<b:int>", parent), "`x`: struct<b:int> has no field `a`");
}

TEST(type_names_may_be_aliases_in_any_case) {
    CHECK_TEXT(av__type_name(av__parse_type(" MAP< Bigint , struct<a numeric> >")),
               "map<long,struct<a:decimal(10,0)>>");
}

TEST(malformed_type_names_are_refused) {
    const char *names[] = {"",          "text",  "decimal(39,0)",
                           "array<int", "int x", "struct<a:int,A:int>"};
    for (size_t i = 0; i < AV_COUNT(names); i++) {
        av__parse_type(names[i]);
        CHECK(strstr(take_failure(), "` is not a type: "));
    }
}
