// Converts between the SDK's types and nanoarrow's schemas.
#include "internal.h"

av_type av__type_from_arrow(const struct ArrowSchema *schema) {
    struct ArrowSchemaView parsed;
    struct ArrowError error;
    if (ArrowSchemaViewInit(&parsed, schema, &error)) {
        av_fail("cannot read the type of column `%s`: %s", schema->name, error.message);
        return av__void;
    }
    av_type type = {.id = parsed.type, .count = (size_t)schema->n_children};
    if (type.id == NANOARROW_TYPE_TIMESTAMP) type.zoned = parsed.timezone && *parsed.timezone;
    if (type.id == NANOARROW_TYPE_DECIMAL128) {
        type.precision = parsed.decimal_precision;
        type.scale = parsed.decimal_scale;
    }
    type.names = AV_NEW(const char *, type.count);
    type.children = AV_NEW(av_type, type.count);
    for (size_t i = 0; i < type.count; i++) {
        type.names[i] = av__copy(schema->children[i]->name, strlen(schema->children[i]->name));
        type.children[i] = av__type_from_arrow(schema->children[i]);
    }
    return type;
}

// `schema` has been through ArrowSchemaInit.
int av__type_to_arrow(const av_type *type, struct ArrowSchema *schema) {
    switch (type->id) {
    case NANOARROW_TYPE_DECIMAL128:
        return ArrowSchemaSetTypeDecimal(schema, type->id, type->precision, type->scale);
    case NANOARROW_TYPE_TIMESTAMP:
        return ArrowSchemaSetTypeDateTime(schema, type->id, NANOARROW_TIME_UNIT_MICRO,
                                          type->zoned ? "UTC" : NULL);
    case NANOARROW_TYPE_LIST:
        NANOARROW_RETURN_NOT_OK(ArrowSchemaSetType(schema, type->id));
        return av__type_to_arrow(type->children, schema->children[0]);
    case NANOARROW_TYPE_MAP: {
        NANOARROW_RETURN_NOT_OK(ArrowSchemaSetType(schema, type->id));
        struct ArrowSchema **parts = schema->children[0]->children;
        NANOARROW_RETURN_NOT_OK(av__type_to_arrow(&type->children->children[0], parts[0]));
        return av__type_to_arrow(&type->children->children[1], parts[1]);
    }
    case NANOARROW_TYPE_STRUCT:
        NANOARROW_RETURN_NOT_OK(ArrowSchemaSetTypeStruct(schema, (int64_t)type->count));
        for (size_t i = 0; i < type->count; i++) {
            NANOARROW_RETURN_NOT_OK(av__type_to_arrow(&type->children[i], schema->children[i]));
            NANOARROW_RETURN_NOT_OK(ArrowSchemaSetName(schema->children[i], type->names[i]));
        }
        return NANOARROW_OK;
    default: return ArrowSchemaSetType(schema, type->id);
    }
}
