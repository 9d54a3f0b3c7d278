//! The ids by which Iceberg finds a column in a Parquet file.
//!
//! They are kept in a list that only grows, whose every state is a create-only document. So an id is
//! fixed before any file has it, hosts agree on it, and it is never given to another field.

use std::path::Path;
use std::sync::Arc;

use alluvium_model::error::Result;
use alluvium_model::schema::is_variant;
use arrow::datatypes::{DataType, Field, FieldRef, Fields};
use delta_kernel::object_store::PutMode;

use crate::annotations::annotated;
use crate::mapping::{FIELD_ID, Mapper, id_of, physical_name};
use crate::storage::Storage;
use crate::table::{IdsByPath, Table};

const FOLDER: &str = "field-ids";
/// Column mapping numbers only the fields of structs, from 1. The others stay out of its way.
const FIRST_INNER_ID: i32 = 1_000_001;

/// A handle on a table's list, which a writer can keep.
pub(crate) struct FieldIds(Table);

struct Numbering<'a> {
    ids: &'a mut IdsByPath,
    path: Vec<String>,
    has_grown: bool,
}

impl Table {
    /// A table that is built to replace another uses that one's ids.
    pub(crate) fn field_ids(&self) -> Result<FieldIds> {
        let storage = match self.replaces() {
            Some(live) => Storage::at(&self.storage.stores, live)?,
            None => self.storage.clone(),
        };
        let home = Self::with_head(storage, &self.workers, None);
        Ok(FieldIds(Self { known_ids: self.known_ids.clone(), ..home }))
    }

    pub(crate) fn replaces(&self) -> Option<&Path> {
        let sites = self.path().ancestors().nth(2).filter(|it| it.ends_with("_alluvium/reload"))?;
        sites.ancestors().nth(2)
    }

    /// Columns that get column mapping only now keep the ids that their files have. If those cannot
    /// be read, the Iceberg metadata stops at the first such file, and says so.
    pub(crate) fn mapper_of(&self, columns: &Fields, highest_id: i64) -> Mapper {
        let is_needed = self.is_iceberg(&Default::default())
            && columns.iter().any(|field| id_of(field).is_none());
        let numbered = is_needed.then(|| self.field_ids()?.assign(columns)).and_then(Result::ok);
        let known = self.known_ids.lock();
        let taken = known.values().filter(|&&id| id < FIRST_INNER_ID && numbered.is_some()).max();
        let highest_id = highest_id.max(taken.map_or(0, |&id| id.into()));
        Mapper::new(numbered.as_ref().unwrap_or(columns), highest_id)
    }
}

impl FieldIds {
    /// Annotates every field, list element, map key and map value with its id.
    pub fn assign(&self, columns: &Fields) -> Result<Fields> {
        let (home, mut known) = (&self.0, self.0.known_ids.lock());
        if let (numbered, false) = numbered(columns, &mut known.clone()) {
            return Ok(numbered);
        }
        loop {
            let newest = home.list_state::<i64>(FOLDER)?.into_iter().max();
            let stored = newest.map(|it| home.read_numbered::<Vec<(Vec<String>, i32)>>(FOLDER, it));
            let mut ids: IdsByPath = stored.transpose()?.into_iter().flatten().collect();
            let (numbered, has_grown) = numbered(columns, &mut ids);
            let name = format!("{FOLDER}/{}.json", newest.unwrap_or(0) + 1);
            if !has_grown
                || home.put_state(&name, home.encode(&Vec::from_iter(&ids))?, PutMode::Create)?
            {
                *known = ids;
                return Ok(numbered);
            }
        }
    }
}

fn numbered(columns: &Fields, ids: &mut IdsByPath) -> (Fields, bool) {
    let mut numbering = Numbering { ids, path: Vec::new(), has_grown: false };
    (numbering.fields(columns), numbering.has_grown)
}

impl Numbering<'_> {
    fn fields(&mut self, fields: &Fields) -> Fields {
        fields.iter().map(|it| self.field(it, physical_name(it).to_lowercase(), false)).collect()
    }

    fn field(&mut self, field: &Field, step: String, is_inner: bool) -> FieldRef {
        self.path.push(step);
        let id = id_of(field).unwrap_or_else(|| self.id(is_inner).into());
        let data_type = match field.data_type() {
            variant if is_variant(variant) => variant.clone(),
            DataType::Struct(fields) => DataType::Struct(self.fields(fields)),
            DataType::List(element) => DataType::List(self.field(element, "[]".into(), true)),
            DataType::Map(entry, is_sorted) => DataType::Map(self.entry(entry), *is_sorted),
            scalar => scalar.clone(),
        };
        self.path.pop();
        Arc::new(annotated(field.clone(), FIELD_ID, id).with_data_type(data_type))
    }

    fn entry(&mut self, entry: &FieldRef) -> FieldRef {
        let DataType::Struct(parts) = entry.data_type() else { return entry.clone() };
        let parts = parts.iter().zip(["[key]", "[value]"]);
        let parts = parts.map(|(part, step)| self.field(part, step.into(), true)).collect();
        Arc::new(Field::clone(entry).with_data_type(DataType::Struct(parts)))
    }

    fn id(&mut self, is_inner: bool) -> i32 {
        if let Some(&id) = self.ids.get(&self.path) {
            return id;
        }
        let alike = self.ids.values().filter(|&&id| (id >= FIRST_INNER_ID) == is_inner);
        let id = alike.max().map_or(if is_inner { FIRST_INNER_ID } else { 1 }, |last| last + 1);
        self.ids.insert(self.path.clone(), id);
        self.has_grown = true;
        id
    }
}
