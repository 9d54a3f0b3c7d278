//! Iceberg's table metadata: the schemas, the partition spec and the snapshots.

use std::collections::BTreeMap;

use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::schema::{FIRST_PARTITION_ID, Layout, merged, types_by_id};

/// The version of the rules by which the mirror's files are written, since they are read back.
pub const FORMAT: u32 = 1;
const FORMAT_KEY: &str = "alluvium.format";
const TABLE_KEY: &str = "delta-table-id";
const NAMES_KEY: &str = "schema.name-mapping.default";
pub const VERSION_KEY: &str = "delta-version";

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Metadata {
    table_uuid: String,
    location: String,
    last_sequence_number: i64,
    pub last_updated_ms: i64,
    last_column_id: i64,
    pub current_schema_id: i64,
    schemas: Vec<Value>,
    pub default_spec_id: i64,
    partition_specs: Vec<Value>,
    last_partition_id: i32,
    properties: BTreeMap<String, String>,
    /// Oldest first. The last is the current one.
    pub snapshots: Vec<Snapshot>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub struct Snapshot {
    pub snapshot_id: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub parent_snapshot_id: Option<i64>,
    pub sequence_number: i64,
    pub timestamp_ms: i64,
    pub manifest_list: String,
    pub summary: BTreeMap<String, String>,
    schema_id: i64,
}

impl Snapshot {
    pub fn delta_version(&self) -> Option<u64> {
        self.summary.get(VERSION_KEY)?.parse().ok()
    }
}

impl Metadata {
    pub fn format(&self) -> Option<u32> {
        self.properties.get(FORMAT_KEY)?.parse().ok()
    }

    /// The Delta version that it shows. There is none if the folder was moved, the table was made
    /// anew, or another program has committed to it.
    pub fn version_of(&self, table_id: &str, location: &str) -> Option<u64> {
        let is_ours = self.format() == Some(FORMAT)
            && self.location == location
            && self.properties.get(TABLE_KEY).is_some_and(|id| id == table_id);
        self.snapshots.last().filter(|_| is_ours)?.delta_version()
    }

    /// Keeps only the counters, so that no reader takes a new schema or snapshot for an old one.
    pub fn emptied(&self, table_id: &str, location: String) -> Self {
        let own_id = table_id.parse().unwrap_or_else(|_| uuid::Uuid::new_v4());
        let properties = [
            (FORMAT_KEY, FORMAT.to_string()),
            (TABLE_KEY, table_id.into()),
            // Iceberg's own upkeep must not delete files, which are the Delta table's.
            ("gc.enabled", "false".into()),
        ];
        Self {
            table_uuid: own_id.to_string(),
            location,
            properties: properties.map(|(key, value)| (key.to_owned(), value)).into(),
            default_spec_id: self.default_spec_id + i64::from(!self.partition_specs.is_empty()),
            schemas: Vec::new(),
            partition_specs: Vec::new(),
            snapshots: Vec::new(),
            ..*self
        }
    }

    /// Makes the layout the current one. Returns false, and changes nothing, if the snapshots so far
    /// could not be read beside it: a type, an id or the partitioning differs.
    pub fn evolve(&mut self, layout: &Layout) -> bool {
        let (new, spec) = (layout.schema(self.current_schema_id + 1), layout.spec());
        let (types, known) = (types_by_id([&new]), types_by_id(&self.schemas));
        let sources = |fields: &Value| -> Vec<Option<i64>> {
            fields.as_array().into_iter().flatten().map(|it| it["source-id"].as_i64()).collect()
        };
        let fits = types.iter().all(|(id, of)| known.get(id).is_none_or(|known| known == of))
            && self.partition_specs.iter().all(|it| sources(&it["fields"]) == sources(&spec));
        let names = self.properties.get(NAMES_KEY).map_or("[]", String::as_str);
        let names = serde_json::from_str(names).ok().and_then(|it| merged(it, layout.names()));
        let Some(names) = names.filter(|_| fits) else { return false };
        self.properties.insert(NAMES_KEY.into(), json!(names).to_string());
        self.last_column_id = types.into_keys().fold(self.last_column_id, i64::max);
        self.last_partition_id = FIRST_PARTITION_ID - 1 + layout.partitions.len() as i32;
        self.partition_specs = vec![json!({"spec-id": self.default_spec_id, "fields": spec})];
        if self.schemas.last().is_none_or(|current| current["fields"] != layout.fields) {
            self.current_schema_id += 1;
            self.schemas.push(new);
        }
        true
    }

    /// The types of the partition columns, as far as they matter for reading a manifest.
    pub fn partition_types(&self) -> Vec<DataType> {
        let types = types_by_id(&self.schemas);
        let fields = self.partition_specs.iter().filter_map(|it| it["fields"].as_array()).flatten();
        let type_of = |field: &Value| {
            let name = types.get(&field["source-id"].as_i64()?)?.as_str()?;
            alluvium_values::parse_type(&name.replace("timestamptz", "timestamp")).ok()
        };
        fields.filter_map(type_of).collect()
    }

    /// The next snapshot, which still lacks its manifest list and its summary.
    pub fn start_snapshot(&mut self) -> Snapshot {
        self.touch();
        self.last_sequence_number += 1;
        Snapshot {
            snapshot_id: fastrand::i64(1..),
            parent_snapshot_id: self.snapshots.last().map(|parent| parent.snapshot_id),
            sequence_number: self.last_sequence_number,
            timestamp_ms: self.last_updated_ms,
            manifest_list: String::new(),
            summary: BTreeMap::new(),
            schema_id: self.current_schema_id,
        }
    }

    /// Times must rise, whatever the hosts' clocks say.
    pub fn touch(&mut self) {
        self.last_updated_ms = chrono::Utc::now().timestamp_millis().max(self.last_updated_ms + 1);
    }

    /// The whole document, with the parts that follow from the others.
    pub fn document(&self) -> Value {
        let is_used = |schema: &&Value| {
            self.snapshots.iter().any(|snapshot| schema["schema-id"] == snapshot.schema_id)
        };
        let logged =
            |it: &Snapshot| json!({"snapshot-id": it.snapshot_id, "timestamp-ms": it.timestamp_ms});
        let current = self.snapshots.last().map(|snapshot| snapshot.snapshot_id);
        let mut document = json!({"format-version": 2});
        let rest = json!({
            "schemas": Vec::from_iter(self.schemas.iter().filter(is_used)),
            "default-sort-order-id": 0,
            "sort-orders": [{"order-id": 0, "fields": []}],
            "current-snapshot-id": current,
            "refs": {"main": {"snapshot-id": current, "type": "branch"}},
            "snapshot-log": Vec::from_iter(self.snapshots.iter().map(logged)),
            "metadata-log": [],
        });
        for part in [json!(self), rest] {
            let Value::Object(members) = part else { continue };
            members.into_iter().for_each(|(key, value)| document[key] = value);
        }
        document
    }
}
