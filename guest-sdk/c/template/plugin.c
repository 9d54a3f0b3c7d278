#include <alluvium.h>
#include <ctype.h>

static void shout(av_row *row) {
    av_value name = av_get(row, "name", AV_STRING);
    // A null has size 0, and stays null.
    for (size_t i = 0; i < name.size; i++) {
        name.text[i] = (char)toupper((unsigned char)name.text[i]);
    }
    av_set(row, "name", name);
}

AV_PLUGIN(.name = "PLUGIN_NAME", .row = shout, .columns = "name");
