package alluvium

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/apache/arrow-go/v18/arrow"
	"github.com/apache/arrow-go/v18/arrow/array"
	"github.com/apache/arrow-go/v18/arrow/ipc"
)

// applyToStream keeps no reference to the input's bytes once the plugin's own code runs.
func applyToStream(plugin transform, input []byte) (batch *Batch, output []byte, err error) {
	defer recoverInto(&err)
	if batch, err = decodeBatch(input); err != nil {
		return nil, nil, fmt.Errorf("cannot read the input batch: %w", err)
	}
	if err = plugin.apply(batch); err != nil {
		return nil, nil, err
	}
	if output, err = encodeBatch(batch, len(input)); err != nil {
		return nil, nil, fmt.Errorf("cannot write the output batch: %w", err)
	}
	return batch, output, nil
}

func decodeBatch(stream []byte) (*Batch, error) {
	reader, err := ipc.NewReader(bytes.NewReader(stream))
	if err != nil {
		return nil, err
	}
	record, err := reader.Read()
	if err != nil {
		return nil, err
	}
	columns := slices.Clone(record.Columns())
	return &Batch{fields: record.Schema().Fields(), columns: columns, length: int(record.NumRows())}, nil
}

func encodeBatch(batch *Batch, expectedSize int) ([]byte, error) {
	schema := arrow.NewSchema(batch.fields, nil)
	stream := bytes.NewBuffer(make([]byte, 0, expectedSize))
	writer := ipc.NewWriter(stream, ipc.WithSchema(schema))
	if err := writer.Write(array.NewRecordBatch(schema, batch.columns, int64(batch.length))); err != nil {
		return nil, err
	}
	err := writer.Close()
	return stream.Bytes(), err
}
