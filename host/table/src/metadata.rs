//! The `metaData` action after a commit, and what is refused or told about its columns.

use alluvium_model::error::Result;
use alluvium_model::schema::{field_at, holds_timestamp_ntz, holds_variant, paths_of};
use alluvium_values::{find_field, same_name};
use arrow::datatypes::{FieldRef, Fields};
use deltalake::kernel::Metadata;
use serde_json::{Value, json};

use crate::edit::{Commit, Operation};
use crate::error::Refusal;
use crate::file_format::CHANGE_TYPE;
use crate::ids::{MARK, is_of_a_source};
use crate::mapping::{self, HIGHEST_ID, Mapper, Mapping};
use crate::properties::{CHANGE_DATA_FEED, ENABLE_VECTORS, Properties};
use crate::schema_string::{placeholder, schema_of};
use crate::table::Table;

/// The columns that readers of the change data feed add to the table's.
const FEED_COLUMNS: [&str; 3] = [CHANGE_TYPE, "_commit_version", "_commit_timestamp"];
/// Without column mapping, Spark refuses to change a table that has a name with one of these.
const UNSAFE_IN_NAMES: [char; 10] = [' ', ',', ';', '{', '}', '(', ')', '\n', '\t', '='];

impl Table {
    pub(crate) fn mapping(&self, coming: &Properties) -> Mapping {
        match coming.get(mapping::MODE) {
            None => self.head.as_ref().map_or(Mapping::None, |head| head.format.mapping),
            mode => Mapping::of(mode),
        }
    }

    /// Returns `None` if the table will have no column mapping.
    pub(crate) fn mapper(&self, coming: &Properties, partition_by: &[String]) -> Option<Mapper> {
        let columns = (self.mapping(coming) != Mapping::None).then(|| self.columns())?;
        // With column mapping, DuckDB reads partition columns rightly only if they come first.
        let leading = if columns.is_empty() { partition_by } else { &[] };
        Some(self.mapper_of(&columns, self.highest_column_id(coming)).led_by(leading))
    }

    pub(crate) fn highest_column_id(&self, coming: &Properties) -> i64 {
        let ids = [
            self.property(HIGHEST_ID, &Properties::new()).cloned(),
            coming.get(HIGHEST_ID).cloned(),
        ];
        ids.into_iter().flatten().filter_map(|id| id.parse().ok()).max().unwrap_or(0)
    }

    /// Refuses columns and properties with which the table or its feed could not be read.
    pub fn check_definition(&self, columns: &Fields, properties: &Properties) -> Result<()> {
        self.check_mapping(properties)?;
        self.check_iceberg(columns, properties)?;
        let reserved = FEED_COLUMNS.iter().find_map(|name| find_field(columns, name));
        match reserved.filter(|_| self.is_on(CHANGE_DATA_FEED, properties)) {
            Some((_, field)) => {
                Err(self.refusal(Refusal::FeedColumn { name: field.name().clone() }))
            }
            None => Ok(()),
        }
    }

    /// What another engine has brought in is no reason to refuse a commit.
    fn check_iceberg(&self, columns: &Fields, properties: &Properties) -> Result<()> {
        let has_variant = |field: &&FieldRef| holds_variant(field.data_type());
        let is_known = || {
            self.is_iceberg(&Properties::new()) && self.columns().iter().any(|it| has_variant(&it))
        };
        let what = match columns.iter().find(has_variant) {
            _ if !self.is_iceberg(properties) => return Ok(()),
            Some(field) if !is_known() => format!("the variant in `{}`", field.name()),
            _ if properties.get(ENABLE_VECTORS).is_some_and(|is| is == "true") => {
                "deletion vectors".into()
            }
            _ => return Ok(()),
        };
        Err(self.refusal(Refusal::BeyondIceberg { what }))
    }

    fn check_mapping(&self, properties: &Properties) -> Result<()> {
        match (self.mapping(&Properties::new()), self.mapping(properties)) {
            (from, to) if from == to => Ok(()),
            (Mapping::None, to) if to == Mapping::Name || self.columns().is_empty() => Ok(()),
            (from, to) => {
                Err(self.refusal(Refusal::MappingIsFixed { from: from.name(), to: to.name() }))
            }
        }
    }

    /// What these columns would newly mean for other engines.
    pub fn warnings_for(&self, columns: &Fields, properties: &Properties) -> Vec<String> {
        let old = self.columns();
        let is_out_of_place = |(name, field): (&String, &FieldRef)| !same_name(name, field.name());
        let misleads = self.mapping(properties) != self.mapping(&Properties::new())
            && self.partition_by().iter().zip(&old).any(is_out_of_place);
        let misleads = misleads.then(|| {
            "with column mapping, DuckDB 1.5 reads wrong values in partition columns that are not \
             the table's first. `alluvium reload` puts them there"
                .to_owned()
        });
        if columns == &old {
            return misleads.into_iter().collect();
        }
        let paths = paths_of(columns);
        let zoneless = paths.iter().rfind(|(_, field)| holds_timestamp_ntz(field.data_type()));
        let zoneless = zoneless.filter(|_| !self.allows_timestamp_ntz()).map(|(path, _)| {
            format!(
                "`{path}` is a time without a zone, so the table needs Delta's feature timestampNtz, \
                 which older readers lack. As a `timestamp`, it would not"
            )
        });
        let odd = paths.iter().find(|(path, field)| {
            field.name().contains(UNSAFE_IN_NAMES) && field_at(&old, path).is_none()
        });
        let odd = odd.filter(|_| self.mapping(properties) == Mapping::None).map(|(path, _)| {
            format!(
                "Spark can read a table with a column named `{}`, but not alter it. For that, set the \
                 table property `{}: name`",
                path.escape_debug(),
                mapping::MODE
            )
        });
        zoneless.into_iter().chain(odd).chain(misleads).collect()
    }

    /// Returns the metadata after `commit`, whose new columns get their physical names here. An
    /// existing table always keeps its id.
    pub(crate) fn next_metadata(&self, commit: &mut Commit) -> Result<Metadata> {
        // A table that has such a column already can still be maintained, and mended.
        let is_faulty = self.check_definition(&self.columns(), &Properties::new()).is_err();
        let writes =
            [Operation::Append, Operation::Merge, Operation::Replace].contains(&commit.operation);
        if writes || !is_faulty {
            self.check_definition(&commit.columns, &commit.properties)?;
        }
        let mut json =
            self.head.as_ref().map_or_else(|| first_metadata(commit), |it| json!(it.metadata));
        let mut mapper = self.mapper(&commit.properties, &commit.partition_by);
        let mut mapped =
            |columns: &Fields| mapper.as_mut().map_or(columns.clone(), |it| it.map(columns));
        commit.columns = mapped(&commit.columns);
        let is_same = self.head.as_ref().is_some_and(|head| head.columns == commit.columns)
            && self.mapping(&commit.properties) == self.mapping(&Properties::new());
        for (key, value) in &commit.properties {
            json["configuration"][key] = value.as_str().into();
        }
        if !is_same {
            let stored = if commit.columns.is_empty() {
                mapped(&placeholder())
            } else {
                commit.columns.clone()
            };
            let schema = schema_of(&stored).map_err(|error| self.storage.error(error))?;
            json["schemaString"] = schema.to_string().into();
            if self.mapping(&commit.properties) != Mapping::None {
                let highest =
                    self.highest_column_id(&commit.properties).max(mapping::highest_id(&stored));
                json["configuration"][HIGHEST_ID] = highest.to_string().into();
            }
        } else if let Some(highest) = self.property(HIGHEST_ID, &Properties::new()) {
            json["configuration"][HIGHEST_ID] = highest.as_str().into();
        }
        let spelled = |name: &String| Some(find_field(&commit.columns, name)?.1.name().clone());
        json["partitionColumns"] = commit.partition_by.iter().filter_map(spelled).collect();
        let metadata: Metadata =
            serde_json::from_value(json).map_err(|error| self.storage.error(error))?;
        if !is_same {
            metadata.parse_schema().map_err(|error| self.storage.error(error))?;
        }
        Ok(metadata)
    }
}

fn first_metadata(commit: &Commit) -> Value {
    let has_positions = commit.advances.iter().any(|it| it.moves() && is_of_a_source(&it.id));
    json!({
        "id": uuid::Uuid::new_v4(),
        "format": {"provider": "parquet", "options": {}},
        "createdTime": chrono::Utc::now().timestamp_millis(),
        "configuration": if has_positions { json!({MARK: "true"}) } else { json!({}) },
    })
}
