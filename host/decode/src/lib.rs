//! Turns bytes into Arrow: it splits files into records, parses each format, infers types, and
//! opens the envelopes of change events. It is given readers, and opens nothing itself.

mod arrow_file;
mod arrow_stream;
mod avro;
mod calendar;
mod csv;
mod decoder;
mod envelope;
mod error;
#[cfg(test)]
mod fast_path_tests;
mod findings;
mod folders;
mod format;
mod frame;
mod groups;
mod guess;
mod infer;
mod json;
mod json_key;
mod json_schema;
mod lacking;
mod lanes;
mod lines;
mod logical;
mod message;
mod message_parts;
mod metadata;
mod parquet_file;
mod protobuf;
mod quote;
mod rule;
mod scan;
mod settings;
mod shape;
mod slices;
mod spelling;
mod split;
mod table_file;
mod task;
#[cfg(test)]
mod tests;
mod text;
mod tree;
mod typed;
mod typed_file;
mod variant;
pub mod whole_text;

pub use arrow_stream::ArrowStream;
pub use decoder::{Decoded, Decoder};
pub use error::{DecodeError, FileError};
pub use findings::{Doubt, Drift, Listing};
pub use format::{binary_format, text_format, without_compression_suffix};
pub use frame::SchemaId;
pub use json_schema::JsonSchemaCheck;
pub use lacking::Lacking;
pub use lines::Pattern;
pub use logical::normalizer;
pub use message::{Writer, WriterLookup};
pub use protobuf::ProtoSchema;
pub use settings::{
    Csv, DecodeSettings, Envelope, FolderColumns, Format, Json, Keyed, Lines, Metadata,
    SourceLimits, TextSettings, WantedMetadata, Xlsx, deserialize_metadata,
};
pub use shape::SourceSchema;
pub use split::{Reached, Record, Splitter};
pub use table_file::TableFile;
pub use text::{Text, unpacked};
pub use typed_file::TypedFile;
pub use variant::{encode_variants, variants_as_json};
