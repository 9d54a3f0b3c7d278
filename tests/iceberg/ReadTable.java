import com.fasterxml.jackson.databind.ObjectMapper;
import java.math.BigDecimal;
import java.nio.ByteBuffer;
import java.time.LocalDate;
import java.time.LocalDateTime;
import java.time.OffsetDateTime;
import java.time.format.DateTimeFormatter;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.HexFormat;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import org.apache.hadoop.conf.Configuration;
import org.apache.iceberg.FileScanTask;
import org.apache.iceberg.Table;
import org.apache.iceberg.TableProperties;
import org.apache.iceberg.data.IdentityPartitionConverters;
import org.apache.iceberg.data.Record;
import org.apache.iceberg.data.parquet.GenericParquetReaders;
import org.apache.iceberg.hadoop.HadoopTables;
import org.apache.iceberg.io.CloseableIterable;
import org.apache.iceberg.mapping.NameMappingParser;
import org.apache.iceberg.parquet.Parquet;
import org.apache.iceberg.util.ByteBuffers;
import org.apache.iceberg.util.PartitionUtil;

/** Prints the rows of the Iceberg table at a location as JSON, in the form of readers.py. */
public class ReadTable {
  static final String TIME = "uuuu-MM-dd'T'HH:mm:ss.SSSSSS";

  public static void main(String[] arguments) throws Exception {
    var table = new HadoopTables(new Configuration()).load(arguments[0]);
    var rows = new ArrayList<Object>();
    try (var tasks = table.newScan().planFiles()) {
      for (var task : tasks) {
        try (var records = open(table, task)) {
          records.forEach(record -> rows.add(plain(record)));
        }
      }
    }
    new ObjectMapper().writeValue(System.out, rows);
  }

  /** What IcebergGenerics does, plus the name mapping, which it ignores. */
  static CloseableIterable<Record> open(Table table, FileScanTask task) {
    var schema = table.schema();
    var partition = PartitionUtil.constantsMap(task, IdentityPartitionConverters::convertConstant);
    var names = table.properties().get(TableProperties.DEFAULT_NAME_MAPPING);
    return Parquet.read(table.io().newInputFile(task.file()))
        .project(schema)
        .withNameMapping(NameMappingParser.fromJson(names))
        .createReaderFunc(stored -> GenericParquetReaders.buildReader(schema, stored, partition))
        .split(task.start(), task.length())
        .build();
  }

  static Object plain(Object value) {
    if (value instanceof Record record) {
      var fields = new LinkedHashMap<String, Object>();
      for (var field : record.struct().fields()) {
        fields.put(field.name(), plain(record.getField(field.name())));
      }
      return fields;
    }
    if (value instanceof List<?> list) {
      return list.stream().map(ReadTable::plain).toList();
    }
    if (value instanceof Map<?, ?> map) {
      return map.entrySet().stream()
          .map(entry -> plain(Arrays.asList(entry.getKey(), entry.getValue())))
          .toList();
    }
    if (value instanceof OffsetDateTime time) {
      return time.format(DateTimeFormatter.ofPattern(TIME + "xxx"));
    }
    if (value instanceof LocalDateTime time) {
      return time.format(DateTimeFormatter.ofPattern(TIME));
    }
    if (value instanceof ByteBuffer bytes) {
      return HexFormat.of().formatHex(ByteBuffers.toByteArray(bytes));
    }
    if (value instanceof BigDecimal number) {
      return number.toPlainString();
    }
    if (value instanceof Float number) {
      return number.doubleValue();
    }
    return value instanceof LocalDate ? value.toString() : value;
  }
}
