// Reads and writes Arrow IPC streams. All that nanoarrow allocates is freed before either returns.
#include <nanoarrow/nanoarrow_ipc.h>

#include "internal.h"

#define TRY NANOARROW_RETURN_NOT_OK

// A view that outlives the decoder. Its buffers stay in the stream.
static av_view *detach(const av_view *decoded) {
    size_t children = (size_t)decoded->n_children;
    av_view *view = av__new_view(decoded->storage_type, (size_t)decoded->length, children);
    if (view->storage_type != NANOARROW_TYPE_NA) view->null_count = decoded->null_count;
    for (int i = view->null_count ? 0 : 1; i < view->array->n_buffers; i++) {
        view->buffer_views[i] = decoded->buffer_views[i];
    }
    for (size_t i = 0; i < children; i++) view->children[i] = detach(decoded->children[i]);
    return view;
}

static int read_header(struct ArrowIpcDecoder *decoder, struct ArrowBufferView *rest,
                       struct ArrowError *error) {
    TRY(ArrowIpcDecoderDecodeHeader(decoder, *rest, error));
    rest->data.as_uint8 += decoder->header_size_bytes;
    rest->size_bytes -= decoder->header_size_bytes;
    return NANOARROW_OK;
}

static int read_stream(struct ArrowIpcDecoder *decoder, struct ArrowSchema *schema,
                       struct ArrowBufferView rest, av_batch *batch, struct ArrowError *error) {
    av_view *root;
    TRY(ArrowIpcDecoderInit(decoder));
    TRY(read_header(decoder, &rest, error));
    TRY(ArrowIpcDecoderDecodeSchema(decoder, schema, error));
    TRY(ArrowIpcDecoderSetSchema(decoder, schema, error));
    TRY(read_header(decoder, &rest, error));
    TRY(ArrowIpcDecoderDecodeArrayView(decoder, rest, -1, &root, error));
    av_type columns = av__type_from_arrow(schema);
    batch->rows = batch->input_rows = (size_t)root->length;
    batch->width = columns.count;
    batch->fields = AV_NEW(av_field, columns.count);
    for (size_t i = 0; i < columns.count; i++) {
        batch->fields[i] =
            (av_field){columns.names[i], &columns.children[i], detach(root->children[i])};
    }
    return NANOARROW_OK;
}

av_batch *av__read_batch(const uint8_t *bytes, size_t size) {
    struct ArrowIpcDecoder decoder = {0};
    struct ArrowSchema schema = {0};
    struct ArrowError error = {"out of memory"};
    struct ArrowBufferView stream = {{bytes}, (int64_t)size};
    av_batch *batch = AV_NEW(av_batch, 1);
    if (read_stream(&decoder, &schema, stream, batch, &error)) {
        av_fail("cannot read the batch: %s", error.message);
    }
    if (schema.release) ArrowSchemaRelease(&schema);
    ArrowIpcDecoderReset(&decoder);
    batch->reasons = AV_NEW(const char *, batch->input_rows);
    return batch;
}

typedef struct {
    struct ArrowIpcEncoder encoder;
    struct ArrowSchema schema;
    struct ArrowBuffer headers, body;
    struct ArrowError error;
} writer;

static int64_t padded_size(const av_view *view) {
    int64_t size = 0;
    for (int i = 0; i < view->array->n_buffers; i++) size += view->buffer_views[i].size_bytes + 8;
    for (int64_t i = 0; i < view->n_children; i++) size += padded_size(view->children[i]);
    return size;
}

static int write_messages(writer *w, const av_batch *batch) {
    av_type columns = {.id = NANOARROW_TYPE_STRUCT, .count = batch->width};
    columns.names = AV_NEW(const char *, batch->width);
    columns.children = AV_NEW(av_type, batch->width);
    av_view *root = av__new_view(NANOARROW_TYPE_STRUCT, batch->rows, batch->width);
    for (size_t i = 0; i < batch->width; i++) {
        columns.names[i] = batch->fields[i].name;
        columns.children[i] = *batch->fields[i].type;
        root->children[i] = batch->fields[i].view;
    }
    TRY(av__type_to_arrow(&columns, &w->schema));
    TRY(ArrowIpcEncoderInit(&w->encoder));
    TRY(ArrowIpcEncoderEncodeSchema(&w->encoder, &w->schema, &w->error));
    TRY(ArrowIpcEncoderFinalizeBuffer(&w->encoder, true, &w->headers));
    // Growing by doubling would take up to three times the memory.
    TRY(ArrowBufferReserve(&w->body, padded_size(root)));
    TRY(ArrowIpcEncoderEncodeSimpleRecordBatch(&w->encoder, root, &w->body, &w->error));
    return ArrowIpcEncoderFinalizeBuffer(&w->encoder, true, &w->headers);
}

uint8_t *av__write_batch(const av_batch *batch, size_t *size) {
    writer w = {.error = {"out of memory"}};
    ArrowSchemaInit(&w.schema);
    ArrowBufferInit(&w.headers);
    ArrowBufferInit(&w.body);
    if (write_messages(&w, batch)) av_fail("cannot write the batch: %s", w.error.message);
    size_t headers = (size_t)w.headers.size_bytes, body = (size_t)w.body.size_bytes;
    *size = headers + body;
    uint8_t *stream = av__grow(w.headers.data, headers, *size, 1);
    if (body) memcpy(stream + headers, w.body.data, body);
    if (w.encoder.private_data) ArrowIpcEncoderReset(&w.encoder);
    ArrowSchemaRelease(&w.schema);
    ArrowBufferReset(&w.headers);
    ArrowBufferReset(&w.body);
    return stream;
}
