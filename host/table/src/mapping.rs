//! Column mapping: each field has a physical name and an id that never change. Files, statistics
//! and partition values use those, so that a rename or a drop touches only the schema.

use alluvium_model::nested::along;
use alluvium_model::rows::struct_of;
use alluvium_model::schema::is_variant;
use alluvium_values::{find_field, list_of, map_of, map_parts, same_name};
use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, Field, FieldRef, Fields};
use arrow::error::ArrowError;

use crate::annotations::{annotated, annotation, text_annotation};

pub(crate) const MODE: &str = "delta.columnMapping.mode";
pub(crate) const HIGHEST_ID: &str = "delta.columnMapping.maxColumnId";
const PHYSICAL_NAME: &str = "delta.columnMapping.physicalName";
const ID: &str = "delta.columnMapping.id";
/// The id that Iceberg has for a field. It is never stored in the log.
pub(crate) const FIELD_ID: &str = "alluvium.fieldId";
/// The start of the names of our own columns in files that are not the table's data.
pub(crate) const OWN_PREFIX: &str = "__alluvium_";

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Mapping {
    #[default]
    None,
    Name,
    Id,
}

/// Gives physical names and ids to the fields that have none.
#[derive(Clone)]
pub(crate) struct Mapper {
    /// A field that has a namesake here takes that one's.
    known: Fields,
    highest_id: i64,
    leading: Vec<String>,
}

impl Mapping {
    pub fn of(property: Option<&String>) -> Self {
        match property.map(|mode| mode.to_lowercase()).as_deref() {
            Some("name") => Self::Name,
            Some("id") => Self::Id,
            _ => Self::None,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Name => "name",
            Self::Id => "id",
        }
    }
}

impl Mapper {
    /// The `stored` columns that are not mapped yet keep their names, because files have those.
    pub fn new(stored: &Fields, highest_id: i64) -> Self {
        let mut mapper = Self { known: Fields::empty(), highest_id, leading: Vec::new() };
        mapper.known = mapper.with_names(stored, &|field| field.name().clone());
        mapper
    }

    /// Also moves these columns to the front.
    pub fn led_by(self, names: &[String]) -> Self {
        Self { leading: names.to_vec(), ..self }
    }

    pub fn map(&mut self, columns: &Fields) -> Fields {
        let mut mapped =
            self.with_names(columns, &|_| format!("col-{}", uuid::Uuid::new_v4())).to_vec();
        let place =
            |field: &FieldRef| self.leading.iter().position(|it| same_name(it, field.name()));
        mapped.sort_by_key(|field| place(field).unwrap_or(usize::MAX));
        self.known = mapped.into();
        self.known.clone()
    }

    fn with_names(&mut self, columns: &Fields, name: &dyn Fn(&Field) -> String) -> Fields {
        self.highest_id = self.highest_id.max(highest_id(columns));
        self.fields(columns, &self.known.clone(), name)
    }

    fn fields(
        &mut self,
        fields: &Fields,
        known: &Fields,
        name: &dyn Fn(&Field) -> String,
    ) -> Fields {
        let map = |field: &FieldRef| {
            let (mut new, old) =
                (Field::clone(field), find_field(known, field.name()).map(|it| it.1));
            if !is_mapped(field) && !field.name().starts_with(OWN_PREFIX) {
                let inherited = old.and_then(|old| Some((physical_name(old), id_of(old)?)));
                let (physical, id) = inherited.unwrap_or_else(|| {
                    self.highest_id += i64::from(field_id(field).is_none());
                    (name(field), field_id(field).unwrap_or(self.highest_id))
                });
                new = annotated(annotated(new, PHYSICAL_NAME, physical), ID, id);
            }
            let old = old.map_or(&DataType::Null, |old| old.data_type());
            new.with_data_type(self.within(field.data_type(), old, name))
        };
        fields.iter().map(map).collect()
    }

    fn within(
        &mut self,
        of: &DataType,
        known: &DataType,
        name: &dyn Fn(&Field) -> String,
    ) -> DataType {
        let none = Fields::empty();
        match (of, known, map_parts(of)) {
            _ if [of, known].into_iter().any(is_variant) => of.clone(),
            (DataType::Struct(fields), DataType::Struct(known), _) => {
                DataType::Struct(self.fields(fields, known, name))
            }
            (DataType::Struct(fields), ..) => DataType::Struct(self.fields(fields, &none, name)),
            (DataType::List(element), known, _) => {
                let known =
                    if let DataType::List(known) = known { known.data_type() } else { known };
                list_of(self.within(element.data_type(), known, name), element.is_nullable())
            }
            (_, _, Some((key, value))) => {
                let (known_key, known_value) = map_parts(known).unwrap_or((key, value));
                map_of(
                    self.within(key.data_type(), known_key.data_type(), name),
                    self.within(value.data_type(), known_value.data_type(), name),
                    value.is_nullable(),
                )
            }
            _ => of.clone(),
        }
    }
}

pub fn is_mapped(field: &Field) -> bool {
    field.metadata().contains_key(PHYSICAL_NAME)
}

pub(crate) fn physical_name(field: &Field) -> String {
    text_annotation(field, PHYSICAL_NAME).unwrap_or_else(|| field.name().clone())
}

pub(crate) fn id_of(field: &Field) -> Option<i64> {
    annotation(field, ID)?.as_i64()
}

/// The id that the field has in Parquet files.
pub(crate) fn field_id(field: &Field) -> Option<i64> {
    annotation(field, FIELD_ID).map_or_else(|| id_of(field), |id| id.as_i64())
}

pub(crate) fn highest_id(fields: &Fields) -> i64 {
    fn within(data_type: &DataType) -> i64 {
        match data_type {
            DataType::Struct(fields) => highest_id(fields),
            DataType::List(inner) | DataType::Map(inner, _) => within(inner.data_type()),
            _ => 0,
        }
    }
    fields.iter().map(|it| id_of(it).unwrap_or(0).max(within(it.data_type()))).max().unwrap_or(0)
}

/// The field that is stored under this name.
pub(crate) fn by_physical_name<'a>(fields: &'a Fields, name: &str) -> Option<&'a FieldRef> {
    fields.iter().find(|field| same_name(&physical_name(field), name))
}

/// Gives the fields of stored structs their present names, and leaves out those that were dropped.
pub(crate) fn with_present_names(stored: &ArrayRef, of: &DataType) -> Result<ArrayRef, ArrowError> {
    along(stored, of, &|values, of| {
        let (Some(parent), DataType::Struct(fields), false) =
            (values.as_struct_opt(), of, is_variant(of))
        else {
            return Ok(values.clone());
        };
        let mut children = Vec::new();
        for (stored, child) in parent.fields().iter().zip(parent.columns()) {
            let Some(field) = by_physical_name(fields, stored.name()) else { continue };
            children.push((field.name(), with_present_names(child, field.data_type())?));
        }
        struct_of(children, parent.len(), parent.nulls().cloned())
    })
}

/// The physical name of each field id, for files whose own names do not count.
pub(crate) fn names_by_id(fields: &Fields) -> std::collections::HashMap<i32, String> {
    fn collect(data_type: &DataType, found: &mut std::collections::HashMap<i32, String>) {
        match data_type {
            DataType::Struct(fields) => fields.iter().for_each(|field| {
                found.extend(id_of(field).map(|id| (id as i32, physical_name(field))));
                collect(field.data_type(), found);
            }),
            DataType::List(inner) | DataType::Map(inner, _) => collect(inner.data_type(), found),
            _ => {}
        }
    }
    let mut found = Default::default();
    collect(&DataType::Struct(fields.clone()), &mut found);
    found
}
