//! Spark SQL type names, and the one Arrow type that stands for each.

use std::sync::Arc;

use arrow_schema::{DataType, Field, FieldRef, Fields, TimeUnit};

/// Deeper types overflow the JSON parsers that Delta readers use for a table's schema.
pub const MAX_DEPTH: usize = 40;

#[derive(Debug, thiserror::Error)]
#[error(
    "`{text}` is not a type: {problem}. Types are boolean, byte, short, int, long, float, double, \
     decimal(p,s), string, binary, date, timestamp, timestamp_ntz, array<T>, map<K,V> and \
     struct<name:T,…>"
)]
pub struct TypeNameError {
    text: String,
    problem: String,
}

/// Reads a Spark SQL type name, such as `decimal(10,2)` or `array<struct<id:long>>`.
pub fn parse_type(text: &str) -> Result<DataType, TypeNameError> {
    let mut parser = Parser { rest: text };
    let parsed = parser.data_type(0).and_then(|data_type| match parser.rest.trim() {
        "" => Ok(data_type),
        extra => Err(format!("`{extra}` is left over")),
    });
    parsed.map_err(|problem| TypeNameError { text: text.to_owned(), problem })
}

/// The name that [`parse_type`] reads back. A type that no value has shown yet is `void`.
pub fn type_name(data_type: &DataType) -> String {
    let of_field = |field: &Field| {
        let constraint = if field.is_nullable() { "" } else { " not null" };
        format!("{}{constraint}", type_name(field.data_type()))
    };
    if let Some((key, value)) = map_parts(data_type) {
        return format!("map<{},{}>", type_name(key.data_type()), of_field(value));
    }
    match data_type {
        DataType::Null => "void".into(),
        DataType::Boolean => "boolean".into(),
        DataType::Int8 => "byte".into(),
        DataType::Int16 => "short".into(),
        DataType::Int32 => "int".into(),
        DataType::Int64 => "long".into(),
        DataType::Float32 => "float".into(),
        DataType::Float64 => "double".into(),
        DataType::Decimal128(precision, scale) => format!("decimal({precision},{scale})"),
        DataType::Utf8 => "string".into(),
        DataType::Binary => "binary".into(),
        DataType::Date32 => "date".into(),
        DataType::Timestamp(TimeUnit::Microsecond, Some(_)) => "timestamp".into(),
        DataType::Timestamp(TimeUnit::Microsecond, None) => "timestamp_ntz".into(),
        DataType::List(element) => format!("array<{}>", of_field(element)),
        DataType::Struct(fields) => {
            let fields: Vec<String> =
                fields.iter().map(|f| format!("{}:{}", quoted(f.name()), of_field(f))).collect();
            format!("struct<{}>", fields.join(","))
        }
        other => other.to_string(),
    }
}

pub fn timestamp() -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into()))
}

pub fn timestamp_ntz() -> DataType {
    DataType::Timestamp(TimeUnit::Microsecond, None)
}

/// A list whose element has the name that Parquet prescribes.
pub fn list_of(element: DataType, nullable: bool) -> DataType {
    DataType::List(Arc::new(Field::new("element", element, nullable)))
}

/// A map whose parts have the names that Parquet prescribes.
pub fn map_of(key: DataType, value: DataType, nullable: bool) -> DataType {
    let parts = vec![Field::new("key", key, false), Field::new("value", value, nullable)];
    DataType::Map(Arc::new(Field::new("key_value", DataType::Struct(parts.into()), false)), false)
}

/// The key and value of a map type.
pub fn map_parts(data_type: &DataType) -> Option<(&FieldRef, &FieldRef)> {
    let DataType::Map(entries, _) = data_type else { return None };
    match entries.data_type() {
        DataType::Struct(parts) if parts.len() == 2 => Some((&parts[0], &parts[1])),
        _ => None,
    }
}

/// The same type with standard inner names, no metadata, and nulls allowed at every depth.
pub fn relaxed(data_type: &DataType) -> DataType {
    if let Some((key, value)) = map_parts(data_type) {
        return map_of(relaxed(key.data_type()), relaxed(value.data_type()), true);
    }
    match data_type {
        DataType::List(element) => list_of(relaxed(element.data_type()), true),
        DataType::Struct(fields) => DataType::Struct(
            fields.iter().map(|f| Field::new(f.name(), relaxed(f.data_type()), true)).collect(),
        ),
        DataType::Timestamp(TimeUnit::Microsecond, Some(_)) => timestamp(),
        other => other.clone(),
    }
}

/// Column names match without regard to case, as they do in Delta.
pub fn same_name(a: &str, b: &str) -> bool {
    if a.is_ascii() && b.is_ascii() {
        return a.eq_ignore_ascii_case(b);
    }
    a.to_lowercase() == b.to_lowercase()
}

pub fn find_field<'a>(fields: &'a Fields, name: &str) -> Option<(usize, &'a FieldRef)> {
    fields.iter().enumerate().find(|(_, field)| same_name(field.name(), name))
}

/// The dotted path of a struct's field. Lists and maps add nothing to a path.
pub fn child_path(parent: &str, name: &str) -> String {
    if parent.is_empty() { name.to_owned() } else { format!("{parent}.{name}") }
}

fn is_word_char(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

fn quoted(name: &str) -> String {
    if !name.is_empty() && name.chars().all(is_word_char) {
        return name.to_owned();
    }
    format!("`{}`", name.replace('`', "``"))
}

struct Parser<'a> {
    rest: &'a str,
}

impl<'a> Parser<'a> {
    fn data_type(&mut self, depth: usize) -> Result<DataType, String> {
        if depth > MAX_DEPTH {
            return Err(format!("it nests deeper than {MAX_DEPTH} levels"));
        }
        Ok(match self.word().to_ascii_lowercase().as_str() {
            "void" => DataType::Null,
            "boolean" | "bool" => DataType::Boolean,
            "byte" | "tinyint" => DataType::Int8,
            "short" | "smallint" => DataType::Int16,
            "int" | "integer" => DataType::Int32,
            "long" | "bigint" => DataType::Int64,
            "float" | "real" => DataType::Float32,
            "double" => DataType::Float64,
            "decimal" | "dec" | "numeric" => self.decimal()?,
            "string" => DataType::Utf8,
            "binary" => DataType::Binary,
            "date" => DataType::Date32,
            "timestamp" | "timestamp_ltz" => timestamp(),
            "timestamp_ntz" => timestamp_ntz(),
            "array" => {
                self.expect('<')?;
                let list = list_of(self.data_type(depth + 1)?, self.nullable());
                self.expect('>')?;
                list
            }
            "map" => {
                self.expect('<')?;
                let key = self.data_type(depth + 1)?;
                self.expect(',')?;
                let map = map_of(key, self.data_type(depth + 1)?, self.nullable());
                self.expect('>')?;
                map
            }
            "struct" => self.struct_fields(depth)?,
            "" => return Err("a type name is missing".into()),
            other => return Err(format!("`{other}` is unknown")),
        })
    }

    fn decimal(&mut self) -> Result<DataType, String> {
        if !self.take('(') {
            return Ok(DataType::Decimal128(10, 0));
        }
        let precision = self.word().parse::<u8>();
        let scale = if self.take(',') { self.word().parse::<u8>() } else { Ok(0) };
        self.expect(')')?;
        match (precision, scale) {
            (Ok(precision @ 1..=38), Ok(scale)) if scale <= precision => {
                Ok(DataType::Decimal128(precision, scale.cast_signed()))
            }
            _ => Err("a decimal has 1 to 38 digits, and no more than those after the point".into()),
        }
    }

    fn struct_fields(&mut self, depth: usize) -> Result<DataType, String> {
        self.expect('<')?;
        let mut fields: Vec<Field> = Vec::new();
        while !self.take('>') {
            if !fields.is_empty() {
                self.expect(',')?;
            }
            let name = self.field_name()?;
            if fields.iter().any(|field| same_name(field.name(), &name)) {
                return Err(format!("the field `{name}` stands twice"));
            }
            self.take(':');
            fields.push(Field::new(name, self.data_type(depth + 1)?, self.nullable()));
        }
        Ok(DataType::Struct(fields.into()))
    }

    fn field_name(&mut self) -> Result<String, String> {
        if !self.take('`') {
            return Ok(self.word().to_owned());
        }
        let mut name = String::new();
        loop {
            let (part, rest) = self.rest.split_once('`').ok_or("a ` is not closed")?;
            name.push_str(part);
            self.rest = rest;
            let Some(after_doubled) = rest.strip_prefix('`') else { return Ok(name) };
            name.push('`');
            self.rest = after_doubled;
        }
    }

    fn nullable(&mut self) -> bool {
        let before = self.rest;
        if self.word().eq_ignore_ascii_case("not") && self.word().eq_ignore_ascii_case("null") {
            return false;
        }
        self.rest = before;
        true
    }

    fn word(&mut self) -> &'a str {
        let text = self.rest.trim_start();
        let (word, rest) = text.split_at(text.find(|c| !is_word_char(c)).unwrap_or(text.len()));
        self.rest = rest;
        word
    }

    fn take(&mut self, symbol: char) -> bool {
        self.rest.trim_start().strip_prefix(symbol).map(|rest| self.rest = rest).is_some()
    }

    fn expect(&mut self, symbol: char) -> Result<(), String> {
        if self.take(symbol) { Ok(()) } else { Err(format!("a `{symbol}` is missing")) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_read_back_as_written() {
        for name in [
            "decimal(10,2)",
            "array<long not null>",
            "map<string,array<timestamp_ntz>>",
            "struct<id:long not null,`a b``c`:struct<>,é:void>",
        ] {
            assert_eq!(type_name(&parse_type(name).unwrap()), name);
        }
        assert_eq!(type_name(&parse_type(" STRUCT< a BIGINT >").unwrap()), "struct<a:long>");
    }

    #[test]
    fn wrong_names_say_what_is_wrong() {
        for (name, problem) in [
            ("varchar2", "`varchar2` is unknown"),
            ("decimal(39,0)", "1 to 38 digits"),
            ("array<long", "a `>` is missing"),
            ("struct<a:int,A:int>", "stands twice"),
            ("long long", "`long` is left over"),
            (&"array<".repeat(99), "deeper than 40"),
        ] {
            let message = parse_type(name).unwrap_err().to_string();
            assert!(message.contains(problem), "{message}");
        }
    }
}
