//! A table's columns and partitions in Iceberg's terms.

use std::collections::BTreeMap;

use alluvium_model::error::Result;
use alluvium_model::schema::is_variant;
use alluvium_values::{find_field, map_parts, type_name};
use arrow::datatypes::{DataType, Field, FieldRef, Fields};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::error::Unmirrorable;
use crate::mapping::{field_id, physical_name};
use crate::table::Table;

pub const FIRST_PARTITION_ID: i32 = 1000;

#[derive(Clone)]
pub struct Layout {
    /// Every field, at every depth, has its id.
    pub columns: Fields,
    pub partitions: Vec<FieldRef>,
    /// The `fields` of Iceberg's schema.
    pub fields: Value,
}

/// A field of a name mapping, by which readers find the columns in files that have no ids.
#[derive(Clone, Serialize, Deserialize)]
pub struct Named {
    #[serde(rename = "field-id")]
    id: i32,
    names: [String; 1],
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    fields: Vec<Named>,
}

impl Layout {
    pub fn of(table: &Table) -> Result<Self> {
        let columns = table.field_ids()?.assign(&table.columns())?;
        let partitions = table.partition_by().iter().filter_map(|name| find_field(&columns, name));
        let partitions = partitions.map(|(_, field)| field.clone()).collect();
        Ok(Self { fields: fields_json(&columns)?, columns, partitions })
    }

    pub fn schema(&self, id: i64) -> Value {
        json!({"type": "struct", "schema-id": id, "fields": self.fields})
    }

    /// The `fields` of the partition spec.
    pub fn spec(&self) -> Value {
        let identity = |(id, field): (i32, &FieldRef)| json!({"name": field.name(), "transform": "identity", "source-id": id_in(field), "field-id": id});
        (FIRST_PARTITION_ID..).zip(&self.partitions).map(identity).collect()
    }

    pub fn names(&self) -> Vec<Named> {
        names_within(&DataType::Struct(self.columns.clone()))
    }
}

pub fn id_in(field: &Field) -> i32 {
    field_id(field).map_or(0, |id| id as i32)
}

/// What a nested type holds, each with the name by which a name mapping knows it.
pub fn children(of: &DataType) -> Vec<(String, &Field)> {
    match (of, map_parts(of)) {
        (DataType::Struct(fields), _) => {
            fields.iter().map(|it| (physical_name(it), &**it)).collect()
        }
        (DataType::List(element), _) => vec![("element".into(), element)],
        (_, Some((key, value))) => vec![("key".into(), key), ("value".into(), value)],
        _ => Vec::new(),
    }
}

/// Every field is optional, as a file may store it so whatever the table demands.
fn fields_json(fields: &Fields) -> Result<Value> {
    let field = |field: &FieldRef| {
        let of = type_json(field)?;
        Ok(json!({"id": id_in(field), "name": field.name(), "required": false, "type": of}))
    };
    fields.iter().map(field).collect()
}

fn type_json(field: &Field) -> Result<Value> {
    use DataType::*;
    Ok(match (field.data_type(), map_parts(field.data_type())) {
        (Boolean, _) => "boolean".into(),
        (Int8 | Int16 | Int32, _) => "int".into(),
        (Int64, _) => "long".into(),
        (Float32, _) => "float".into(),
        (Float64, _) => "double".into(),
        (Decimal128(precision, scale), _) => format!("decimal({precision}, {scale})").into(),
        (Date32, _) => "date".into(),
        (Timestamp(_, Some(_)), _) => "timestamptz".into(),
        (Timestamp(_, None), _) => "timestamp".into(),
        (Utf8, _) => "string".into(),
        (Binary, _) => "binary".into(),
        (of @ Struct(fields), _) if !is_variant(of) => {
            json!({"type": "struct", "fields": fields_json(fields)?})
        }
        (List(element), _) => json!({
            "type": "list",
            "element-id": id_in(element),
            "element": type_json(element)?,
            "element-required": false,
        }),
        (_, Some((key, value))) => json!({
            "type": "map",
            "key-id": id_in(key),
            "key": type_json(key)?,
            "value-id": id_in(value),
            "value": type_json(value)?,
            "value-required": false,
        }),
        (other, _) => {
            let of = if is_variant(other) { "variant".into() } else { type_name(other) };
            let column = field.name().clone();
            return Err(Unmirrorable::Type { column, of }.into());
        }
    })
}

/// The type of each id in Iceberg's schemas. That of a nested one is only its kind.
pub fn types_by_id<'a>(schemas: impl IntoIterator<Item = &'a Value>) -> BTreeMap<i64, &'a Value> {
    const PAIRS: [(&str, &str); 4] =
        [("id", "type"), ("element-id", "element"), ("key-id", "key"), ("value-id", "value")];
    let (mut waiting, mut types) = (Vec::from_iter(schemas), BTreeMap::new());
    while let Some(node) = waiting.pop() {
        waiting.extend(node["fields"].as_array().into_iter().flatten());
        for (id, of) in PAIRS.iter().filter_map(|(id, of)| Some((node[id].as_i64()?, &node[of]))) {
            types.insert(id, of.get("type").unwrap_or(of));
            waiting.push(of);
        }
    }
    types
}

fn names_within(of: &DataType) -> Vec<Named> {
    let named = |(name, field): (String, &Field)| Named {
        id: id_in(field),
        names: [name],
        fields: names_within(field.data_type()),
    };
    children(of).into_iter().map(named).collect()
}

/// One mapping for the files of all snapshots. `None` if a name or an id has changed its meaning.
pub fn merged(mut known: Vec<Named>, new: Vec<Named>) -> Option<Vec<Named>> {
    fn add(known: &mut Vec<Named>, new: Vec<Named>) -> Option<()> {
        for named in new {
            match known.iter_mut().find(|it| it.names == named.names) {
                Some(same) if same.id == named.id => add(&mut same.fields, named.fields)?,
                Some(_) => return None,
                None => known.push(named),
            }
        }
        Some(())
    }
    fn are_distinct(names: &[Named], seen: &mut ahash::AHashSet<i32>) -> bool {
        names.iter().all(|it| seen.insert(it.id) && are_distinct(&it.fields, seen))
    }
    add(&mut known, new)?;
    are_distinct(&known, &mut Default::default()).then_some(known)
}
