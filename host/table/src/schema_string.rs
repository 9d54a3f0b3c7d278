//! Converts between a table's columns and the JSON in which the log holds them.

use alluvium_model::schema::{is_variant, variant_type};
use alluvium_values::{list_of, map_of, map_parts};
use arrow::datatypes::{DataType, Field, FieldRef, Fields};
use delta_kernel::DeltaResult;
use delta_kernel::engine::arrow_conversion::{TryIntoArrow, TryIntoKernel};
use delta_kernel::schema::DataType as KernelType;
use serde_json::{Map, Value, json};

use crate::annotations::{annotated, annotation};

/// Marks the column that stands in while there is no other, as no engine can scan a table without
/// one.
const PLACEHOLDER: &str = "alluvium.placeholder";
/// Holds the name of an interval type, which is a plain number in Arrow. It is never stored.
const INTERVAL: &str = "alluvium.interval";

pub(crate) fn placeholder() -> Fields {
    [annotated(Field::new("_no_columns_yet", DataType::Boolean, true), PLACEHOLDER, true)]
        .into_iter()
        .collect()
}

pub(crate) fn columns_in(schema: &str) -> DeltaResult<Fields> {
    let columns = fields_in(&serde_json::from_str(schema)?)?;
    Ok(columns.iter().filter(|it| !it.metadata().contains_key(PLACEHOLDER)).cloned().collect())
}

fn fields_in(parent: &Value) -> DeltaResult<Fields> {
    let field = |json: &Value| {
        let name = json["name"].as_str().unwrap_or_default();
        let mut field = Field::new(name, type_in(&json["type"])?, json["nullable"] != false);
        for (key, value) in json["metadata"].as_object().into_iter().flatten() {
            field = annotated(field, key, value.clone());
        }
        Ok(match json["type"].as_str().filter(|name| name.starts_with("interval")) {
            Some(name) => annotated(field, INTERVAL, name),
            None => field,
        })
    };
    parent["fields"].as_array().into_iter().flatten().map(field).collect()
}

fn type_in(json: &Value) -> DeltaResult<DataType> {
    Ok(match json["type"].as_str() {
        Some("struct") => DataType::Struct(fields_in(json)?),
        Some("array") => list_of(type_in(&json["elementType"])?, json["containsNull"] != false),
        Some("map") => map_of(
            type_in(&json["keyType"])?,
            type_in(&json["valueType"])?,
            json["valueContainsNull"] != false,
        ),
        _ if json == "variant" => variant_type(),
        _ => (&serde_json::from_value::<KernelType>(json.clone())?).try_into_arrow()?,
    })
}

pub(crate) fn schema_of(columns: &Fields) -> DeltaResult<Value> {
    let field = |field: &FieldRef| {
        let mut keys: Vec<&String> = field.metadata().keys().filter(|it| *it != INTERVAL).collect();
        keys.sort();
        let metadata: Map<String, Value> = keys
            .into_iter()
            .filter_map(|key| Some((key.clone(), annotation(field, key)?)))
            .collect();
        let data_type = match annotation(field, INTERVAL).filter(|_| field.data_type().is_integer())
        {
            Some(name) => name,
            None => json_of(field.data_type())?,
        };
        Ok(
            json!({"name": field.name(), "type": data_type, "nullable": field.is_nullable(), "metadata": metadata}),
        )
    };
    let fields = columns.iter().map(field).collect::<DeltaResult<Vec<_>>>()?;
    Ok(json!({"type": "struct", "fields": fields}))
}

fn json_of(data_type: &DataType) -> DeltaResult<Value> {
    Ok(match (data_type, map_parts(data_type)) {
        _ if is_variant(data_type) => "variant".into(),
        (DataType::Struct(fields), _) => schema_of(fields)?,
        (DataType::List(element), _) => json!({
            "type": "array",
            "elementType": json_of(element.data_type())?,
            "containsNull": element.is_nullable(),
        }),
        (_, Some((key, value))) => json!({
            "type": "map",
            "keyType": json_of(key.data_type())?,
            "valueType": json_of(value.data_type())?,
            "valueContainsNull": value.is_nullable(),
        }),
        _ => serde_json::to_value::<KernelType>(data_type.try_into_kernel()?)?,
    })
}
