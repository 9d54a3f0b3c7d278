//! Pure functions over schemas: compare two, give a verdict, cast without loss.

mod block;
mod declared;
mod difference;
mod gate;
mod layout;
mod types;
mod values;
mod variant;

pub use block::{Block, Break, BreakKind};
pub use declared::DeclaredType;
pub use difference::{ColumnChange, Difference};
pub use gate::{Rules, judge};
pub use layout::{Layout, Mode, StoredColumn, from_stored, to_stored};
pub use types::{
    WIDE_DECIMAL, amend, field_at, holds_timestamp_ntz, innermost, is_widening, is_within,
    lists_path, paths_of, wider, with_name, without_untyped,
};
pub use values::{Conformed, conform, first_value, has_values_at, nullable, stack};
pub use variant::{holds_variant, is_variant, variant_type};
