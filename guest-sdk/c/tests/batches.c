#include "check.h"

TEST(origins_follow_a_filter_an_explode_and_a_rejection) {
    av_batch *batch = numbered(4);
    av_value one = av_integer(1), two = av_integer(2);
    av_set_column(batch, "n", "array<int>",
                  VALUES(ARRAY(one), ARRAY(one, two), av_null(), ARRAY(two)));
    av_filter(batch, (bool[]){false, true, true, true});
    av_explode(batch, "N");
    av_reject_at(batch, 2, "the %s\xff", "last");
    CHECK_TEXT(column_text(sent(batch), "n"), "[1 2 2]");
    CHECK(!memcmp(batch->origin, (uint32_t[]){1, 1, 3}, 3 * sizeof(uint32_t)));
    CHECK_TEXT(batch->reasons[3], "the last?");
}

TEST(a_batch_may_have_no_rows_or_no_columns) {
    av_batch *batch = numbered(0);
    av_set_column(batch, "m", "map<string,string>", NULL);
    CHECK_TEXT(column_text(sent(batch), "m"), "[]");
    batch = numbered(3);
    av_drop(batch, "ID");
    CHECK(sent(batch)->rows == 3 && sent(batch)->width == 0);
}

TEST(mistakes_fail_the_batch) {
    CHECK(av_column(numbered(1), "di", AV_ANY)[0].kind == AV_NULL);
    CHECK_FAILS("there is no column `di` (the plugin has: [id]). Check the name and the grant, or "
                "declare the column in `source.types` if it comes later");
    av_column(numbered(1), "id", AV_STRING);
    CHECK_FAILS("column `id` is long, but the plugin reads it as a string. Give it a type in "
                "`source.types`, or read it as AV_ANY");
    av_set_column(numbered(1), "x", NULL, VALUES(av_integer(1)));
    CHECK_FAILS("column `x` is new, so `av_set_column` needs its type, such as \"string\"");
    av_take(numbered(2), (size_t[]){2}, 1);
    CHECK_FAILS("row index 2 is beyond the batch's 2 rows");
    av_explode(numbered(1), "id");
    CHECK_FAILS("cannot explode `id`: it is long, not an array");
    CHECK_TEXT(av_read_file("rates.csv", NULL), "");
    CHECK_FAILS("`rates.csv` is not granted");
}

static void count_up(av_row *row) {
    int64_t id = av_get(row, "id", AV_INTEGER).integer;
    av_skip(row);
    for (int64_t copy = 0; copy < id; copy++) {
        av_set(row, "copy", av_integer(copy * 50));
        av_emit(row);
    }
}

TEST(a_rejection_withdraws_the_rows_that_were_emitted) {
    av_batch *batch = numbered(5);
    av_each_row(batch, count_up, "copy byte");
    CHECK_TEXT(column_text(sent(batch), "id"), "[1 2 2 3 3 3]");
    CHECK_TEXT(column_text(sent(batch), "copy"), "[0 0 50 0 50 100]");
    CHECK_TEXT(batch->reasons[4], "`copy`: 150 does not fit byte");
}

static void negate_one(av_row *row) {
    if (av_get(row, "id", AV_DOUBLE).real == 1) av_set(row, "id", av_integer(-1));
}

TEST(rows_that_are_not_set_keep_their_value) {
    av_batch *batch = numbered(3);
    av_each_row(batch, negate_one, NULL);
    CHECK_TEXT(column_text(batch, "id"), "[0 -1 2]");
    CHECK(!batch->origin);
}

TEST(a_declaration_converts_the_column_that_is_there) {
    av_batch *batch = numbered(3);
    av_each_row(batch, negate_one, "ID decimal(2,1)");
    CHECK_TEXT(column_text(batch, "id"), "[0.0 -1.0 2.0]");
}

TEST(a_new_column_must_be_declared) {
    av_each_row(numbered(2), count_up, NULL);
    CHECK_FAILS("column `copy` is new, so its type must be declared, as in .declares = "
                "\"copy string\"");
}
