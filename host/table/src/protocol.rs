//! The features that we know, and the lowest protocol that a schema needs.

use std::collections::BTreeSet;

use alluvium_model::error::Result;
use alluvium_model::schema::holds_timestamp_ntz;
use arrow::datatypes::Fields;
use serde::{Deserialize, Serialize};

use crate::error::Refusal;
use crate::mapping::{self, Mapping};
use crate::properties::{CHANGE_DATA_FEED, ENABLE_VECTORS, Properties};

pub(crate) const CLUSTERING: &str = "clustering";
pub(crate) const DELETION_VECTORS: &str = "deletionVectors";
pub(crate) const TIMESTAMP_NTZ: &str = "timestampNtz";

/// The features that readers must know, and that we read and write.
const READER_FEATURES: [&str; 11] = [
    "columnMapping",
    DELETION_VECTORS,
    TIMESTAMP_NTZ,
    "vacuumProtocolCheck",
    "v2Checkpoint",
    "typeWidening",
    "typeWidening-preview",
    "variantType",
    "variantType-preview",
    "variantShredding",
    "variantShredding-preview",
];

/// The other features that we support, or that `Table::check_writable` refuses only if the table
/// uses them.
const WRITER_FEATURES: [&str; 12] = [
    "appendOnly",
    "invariants",
    "checkConstraints",
    "changeDataFeed",
    "generatedColumns",
    "identityColumns",
    "domainMetadata",
    "rowTracking",
    "inCommitTimestamp",
    CLUSTERING,
    "allowColumnDefaults",
    "materializePartitionColumns",
];

/// The features that each legacy writer version adds, from version 2 on.
const LEGACY_FEATURES: [&[&str]; 5] = [
    &["appendOnly", "invariants"],
    &["checkConstraints"],
    &["changeDataFeed", "generatedColumns"],
    &["columnMapping"],
    &["identityColumns"],
];

/// The `protocol` action.
#[derive(PartialEq, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Protocol {
    min_reader_version: usize,
    min_writer_version: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    reader_features: Option<BTreeSet<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    writer_features: Option<BTreeSet<String>>,
}

impl Protocol {
    pub fn has(&self, feature: &str) -> bool {
        self.writer_features.as_ref().is_some_and(|features| features.contains(feature))
    }

    /// The table property counts only with this.
    pub fn allows_mapping(&self) -> bool {
        self.min_reader_version == 2 || self.reader_features().any(|it| it == "columnMapping")
    }

    pub fn reader_features(&self) -> impl Iterator<Item = &str> {
        self.reader_features.iter().flatten().map(String::as_str)
    }

    pub fn check_readable(&self) -> Result<(), Refusal> {
        let feature = match self.reader_features().find(|it| !READER_FEATURES.contains(it)) {
            _ if self.is_catalog_managed() => return Err(Refusal::CatalogManaged),
            Some(feature) => format!("the feature {feature}"),
            None if self.min_reader_version > 3 => {
                format!("reader version {}", self.min_reader_version)
            }
            None => return Ok(()),
        };
        Err(Refusal::UnreadableFeature { feature })
    }

    pub fn check_writable(&self) -> Result<(), Refusal> {
        let is_known = |it: &str| READER_FEATURES.contains(&it) || WRITER_FEATURES.contains(&it);
        let feature = match self.writer_features.iter().flatten().find(|it| !is_known(it)) {
            _ if self.is_catalog_managed() => return Err(Refusal::CatalogManaged),
            Some(feature) => format!("the feature {feature}"),
            None if self.min_writer_version > 7 => {
                format!("writer version {}", self.min_writer_version)
            }
            None => return self.check_readable(),
        };
        Err(Refusal::UnsupportedFeature { feature })
    }

    fn is_catalog_managed(&self) -> bool {
        ["catalogManaged", "catalogOwned-preview"].iter().any(|feature| self.has(feature))
    }

    /// The protocol that these columns and properties need, if `current` is not enough.
    pub fn upgrade(
        current: Option<&Self>,
        columns: &Fields,
        properties: &Properties,
    ) -> Option<Self> {
        let mut needed = current.cloned().unwrap_or(Self {
            min_reader_version: 1,
            min_writer_version: 2,
            reader_features: None,
            writer_features: None,
        });
        let is_on = |property: &str| properties.get(property).is_some_and(|value| value == "true");
        for (is_needed, feature, versions) in [
            (is_on("delta.appendOnly"), "appendOnly", (1, 2)),
            (is_on(CHANGE_DATA_FEED), "changeDataFeed", (1, 4)),
            (Mapping::of(properties.get(mapping::MODE)) != Mapping::None, "columnMapping", (2, 5)),
        ] {
            if is_needed {
                needed.add_legacy_feature(feature, versions);
            }
        }
        if is_on(ENABLE_VECTORS) {
            needed.add_table_feature(DELETION_VECTORS);
        }
        if columns.iter().any(|field| holds_timestamp_ntz(field.data_type())) {
            needed.add_table_feature(TIMESTAMP_NTZ);
        }
        Some(needed).filter(|needed| Some(needed) != current)
    }

    fn add_legacy_feature(&mut self, feature: &str, (reader, writer): (usize, usize)) {
        self.min_reader_version = self.min_reader_version.max(reader);
        self.min_writer_version = self.min_writer_version.max(writer);
        let of_readers = self.reader_features.iter_mut().filter(|_| reader > 1);
        of_readers.chain(&mut self.writer_features).for_each(|it| _ = it.insert(feature.into()));
    }

    /// Adds a table feature. An upgraded legacy protocol must list all that its version implied.
    fn add_table_feature(&mut self, feature: &str) {
        let implied = LEGACY_FEATURES
            .iter()
            .take(self.min_writer_version.saturating_sub(1))
            .copied()
            .flatten();
        let writer = self
            .writer_features
            .get_or_insert_with(|| implied.map(|&name| name.to_owned()).collect());
        let reader = self
            .reader_features
            .get_or_insert_with(|| writer.get("columnMapping").cloned().into_iter().collect());
        writer.insert(feature.into());
        reader.insert(feature.into());
        (self.min_reader_version, self.min_writer_version) = (3, 7);
    }
}
