//! Schema breaks, and the message that tells the user how to resolve them.

use std::fmt;

use alluvium_values::{Number, list_of, map_of, map_parts, type_name};
use arrow::datatypes::{DataType, Field, FieldRef, Fields};

use super::types::field_at;
use crate::error::{Class, Classified};

#[derive(Clone, Debug)]
pub struct Break {
    /// The column's path, or the setting's name for [`BreakKind::Layout`].
    pub path: String,
    pub kind: BreakKind,
}

#[derive(Clone, Debug, PartialEq)]
pub enum BreakKind {
    Type {
        table: DataType,
        incoming: DataType,
    },
    NotNull,
    /// A new column of this type under `evolution: frozen`.
    Frozen(DataType),
    /// A first time without a zone in another engine's table, which would shut out older readers.
    RaisesProtocol(DataType),
    /// The column is missing and these columns are new, which suggests a rename.
    Rename(Vec<String>),
    NoLongerYielded,
    Layout {
        from: String,
        to: String,
    },
}

/// Why a batch was stopped.
#[derive(Debug, Default)]
pub struct Block {
    pub dataset: String,
    /// There is at least one break. `position` and the suggested remedies refer to the first.
    pub breaks: Vec<Break>,
    /// The table's column in which the first break lies.
    pub column: Option<FieldRef>,
    /// Whether an approval would leave the table's columns alone, and change only what the source
    /// may send.
    pub keeps_columns: bool,
    /// Whether the chain makes that column, so that no setting of the source can help.
    pub is_computed: bool,
    /// Whether the first break is of a masked column.
    pub is_masked: bool,
    pub position: Option<String>,
    pub value: Option<String>,
    /// The error that a plugin or an expression raised on the changed type.
    pub failure: Option<String>,
    /// The BLOCKED schema version, once it is stored.
    pub version: Option<u32>,
}

impl Break {
    /// Restates a break in the elements of a list or map with the type of the whole field, because
    /// a path cannot name elements.
    pub fn for_whole_field(self, columns: &Fields) -> Self {
        fn with_element(whole: &DataType, old: &DataType, new: &DataType) -> DataType {
            match (whole, map_parts(whole)) {
                _ if whole == old => new.clone(),
                (DataType::List(element), _) => {
                    list_of(with_element(element.data_type(), old, new), true)
                }
                (_, Some((key, value))) => {
                    map_of(key.data_type().clone(), with_element(value.data_type(), old, new), true)
                }
                _ => whole.clone(),
            }
        }
        let (BreakKind::Type { table, incoming }, Some((_, field))) =
            (&self.kind, field_at(columns, &self.path))
        else {
            return self;
        };
        let (whole, incoming) =
            (field.data_type().clone(), with_element(field.data_type(), table, incoming));
        if whole == incoming {
            self
        } else {
            Self { kind: BreakKind::Type { table: whole, incoming }, ..self }
        }
    }
}

impl Block {
    /// The reason in one line, for the schema's history.
    pub fn reason(&self) -> String {
        let breaks: Vec<String> = self.breaks.iter().map(ToString::to_string).collect();
        let position = self.position.as_ref().map(|position| format!(" (first at {position})"));
        breaks.join("; ") + &position.unwrap_or_default()
    }

    fn ways_out(&self, Break { path, kind }: &Break) -> Vec<String> {
        let approve =
            |effect: &str| format!("run `alluvium schema approve {}` to {effect}", self.dataset);
        let reject = "set `schema: { on_break: reject }` to send the records that do not fit to the rejects table";
        match kind {
            BreakKind::Type { table, .. } => {
                let setting = type_setting(self.column.as_deref().unwrap_or(&Field::new(
                    path,
                    table.clone(),
                    true,
                )));
                let effect = if self.keeps_columns {
                    "take such values from now on"
                } else {
                    "change the column's type, which rewrites the table"
                };
                if self.is_computed {
                    let declare = "give it the table's type where it is made, with the plugin's `types` or a CAST";
                    return vec![approve(effect), declare.into(), reject.into()];
                }
                let is_code = |text: &str| Number::parse(text).is_some_and(|it| !it.is_plain());
                // A conversion would store 02134 as 2134.
                if table.is_numeric() && self.value.as_deref().map(str::trim).is_some_and(is_code) {
                    return vec![approve(effect), reject.into()];
                }
                vec![
                    format!(
                        "declare the source type, `source: {{ types: {setting} }}`, to convert what fits and reject the rest"
                    ),
                    format!(
                        "add a casting plugin, `{{ use: builtin:cast, config: {{ types: {setting} }} }}`"
                    ),
                    approve(effect),
                    reject.into(),
                ]
            }
            BreakKind::NotNull => {
                vec![
                    "fill the column with a plugin or `derive`".into(),
                    approve("allow nulls in it"),
                    reject.into(),
                ]
            }
            BreakKind::Frozen(_) => {
                vec![
                    approve("add the column"),
                    "set `schema: { evolution: additive }`".into(),
                    reject.into(),
                ]
            }
            BreakKind::RaisesProtocol(_) => vec![
                "give it a zone: declare it as `timestamp` in `source.types`, or cast it".into(),
                approve("add the column and the feature, if all readers of the table have that"),
            ],
            BreakKind::Rename(new) => {
                let new = new.first().map_or("", String::as_str);
                let name = new.rsplit('.').next().unwrap_or(new);
                if self.is_masked {
                    let mut ways = vec![
                        format!("`{path}` is masked, so add `{new}` to the mask's `columns`"),
                        format!(
                            "to keep the old name, put a casting plugin before the mask, `{{ use: builtin:cast, config: {{ rename: {{ {new}: {path} }} }} }}`"
                        ),
                        format!("leave it out, with `drop: [{new}]`"),
                        approve(&format!("store `{new}` unmasked")),
                    ];
                    // That plugin renames only whole columns.
                    ways.retain(|way| name == new || !way.contains("builtin:cast"));
                    return ways;
                }
                vec![
                    format!(
                        "if the table is to follow it, run `alluvium schema rename-column {} {path} {name}`",
                        self.dataset
                    ),
                    format!(
                        "to keep the old name, add a casting plugin, `{{ use: builtin:cast, config: {{ rename: {{ {new}: {path} }} }} }}`"
                    ),
                    approve(&format!("add `{new}` and leave `{path}` NULL where it is absent")),
                    reject.into(),
                ]
            }
            BreakKind::NoLongerYielded => vec![
                "restore the plugin or the `derive` entry that made the column".into(),
                approve("leave it NULL from now on"),
            ],
            BreakKind::Layout { from, .. } => vec![
                format!("set `table.{path}` back to {from}"),
                match path.as_str() {
                    "partition_by" => approve("rewrite the table in the new partitions"),
                    _ => "give the dataset a new `table.path`".into(),
                },
            ],
        }
    }
}

/// The `types` entry that keeps a column's type.
fn type_setting(column: &Field) -> String {
    let yaml = |text: &str| {
        if text.chars().all(|c| c.is_alphanumeric() || c == '_') {
            text.to_owned()
        } else {
            format!("{text:?}")
        }
    };
    format!("{{ {}: {} }}", yaml(column.name()), yaml(&type_name(column.data_type())))
}

impl fmt::Display for Break {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let path = &self.path;
        match &self.kind {
            BreakKind::Type { table, incoming } => {
                write!(
                    f,
                    "column `{path}` is {} in the table, but {} in the input",
                    type_name(table),
                    described(incoming)
                )
            }
            BreakKind::NotNull => write!(
                f,
                "column `{path}` is NOT NULL in the table, but null or absent in the input"
            ),
            BreakKind::Frozen(data_type) => write!(
                f,
                "column `{path}` ({}) is new, and the schema is frozen",
                type_name(data_type)
            ),
            BreakKind::RaisesProtocol(_) => write!(
                f,
                "column `{path}` is a time without a zone, and would add Delta's feature timestampNtz \
                 to another engine's table"
            ),
            BreakKind::Rename(new) => write!(
                f,
                "column `{path}` is gone and `{}` is new: likely a rename",
                new.join("`, `")
            ),
            BreakKind::NoLongerYielded => {
                write!(f, "the chain has changed and no longer yields column `{path}`")
            }
            BreakKind::Layout { from, to } => {
                write!(f, "`table.{path}` is {from} in the table, but {to} in the config")
            }
        }
    }
}

fn described(data_type: &DataType) -> String {
    match data_type {
        DataType::Struct(fields) if fields.is_empty() => "struct".into(),
        DataType::List(element) if element.data_type().is_null() => "array".into(),
        other => type_name(other),
    }
}

impl fmt::Display for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "blocked by a schema break")?;
        self.breaks.iter().try_for_each(|broken| write!(f, "\n  {broken}"))?;
        if let Some(position) = &self.position {
            write!(f, "\n  first at {position}")?;
        }
        if let Some(value) = &self.value {
            let shown: String = value.chars().take(60).collect();
            match self.breaks.first().map(|first| &first.kind) {
                Some(BreakKind::Type { incoming, .. })
                    if incoming.is_numeric() || incoming == &DataType::Boolean =>
                {
                    write!(f, ": {shown}")?
                }
                _ => write!(f, ": {shown:?}")?,
            }
        }
        if let Some(failure) = &self.failure {
            write!(f, "\n  with that type, {failure}")?;
        }
        if let Some(version) = self.version {
            write!(
                f,
                "\nNothing of this batch was committed. The proposed schema is version {version}, BLOCKED."
            )?;
        }
        write!(f, "\nTake one of these ways out, then run again:")?;
        let ways = self.breaks.first().map(|first| self.ways_out(first)).unwrap_or_default();
        ways.iter().try_for_each(|way| write!(f, "\n  - {way}"))
    }
}

impl std::error::Error for Block {}

impl Classified for Block {
    fn class(&self) -> Class {
        Class::SchemaBreak
    }
}
