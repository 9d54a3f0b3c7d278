//! `alluvium schema`.

use alluvium_model::error::Result;
use alluvium_model::schema::{DeclaredType, StoredColumn, is_within, lists_path};
use alluvium_table::{SchemaState, Status, Table, Version};

use super::context::Context;
use super::output;
use crate::error::CommandError;

#[derive(clap::Subcommand)]
pub enum Schema {
    /// Show the ACTIVE version, and the BLOCKED one if there is one
    Show {
        /// A dataset's name or a table's path
        dataset: String,
        /// Show this version instead
        #[arg(long, value_name = "N")]
        version: Option<u32>,
    },
    /// List every version with its status and reason
    History {
        /// A dataset's name or a table's path
        dataset: String,
    },
    /// Make the BLOCKED version ACTIVE; a change of type rewrites the table in one commit
    Approve {
        /// A dataset's name or a table's path
        dataset: String,
        /// Approve only if the BLOCKED version has this number
        #[arg(long, value_name = "N")]
        version: Option<u32>,
    },
    /// Add a nullable column, or take a dropped one back into use
    AddColumn {
        /// A dataset's name or a table's path
        dataset: String,
        /// The column's name
        #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
        column: String,
        /// A Spark SQL type name, such as long or "decimal(10,2)"
        #[arg(value_name = "TYPE", value_parser = |name: &str| DeclaredType::try_from(name.to_owned()))]
        data_type: DeclaredType,
    },
    /// Rename a column, which the input must then have under its new name; without column mapping, this rewrites the table
    RenameColumn {
        /// A dataset's name or a table's path
        dataset: String,
        /// The column's name, or the path of a struct's field
        column: String,
        /// Its new name
        #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
        new_name: String,
    },
    /// Write NULL to a column from now on, and keep the values that it has; with column mapping, remove it
    DropColumn {
        /// A dataset's name or a table's path
        dataset: String,
        /// The column's name
        column: String,
    },
}

impl Schema {
    pub fn execute(self, context: &Context) -> Result<()> {
        let open =
            |name: &str| context.host.open_table(&context.dataset_or_table(name)?.table.path);
        let change = |name: &str, action, change: &dyn Fn(&mut Table) -> Result<SchemaState>| {
            let dataset = context.dataset_or_table(name)?;
            let mut table = context.host.open_table(&dataset.table.path)?;
            let SchemaState { version, reason, .. } = change(&mut table)?;
            alluvium_pipeline::catalog::sync_or_warn(&context.host, &dataset, &table);
            context.audit(&dataset, action, &format!("version {version}: {reason}"));
            print(
                context,
                &table,
                &Version { status: Status::Active, state: table.schema_state()? },
            )
        };
        match self {
            Self::Show { dataset, version } => show(context, &open(&dataset)?, version),
            Self::History { dataset } => history(context, &open(&dataset)?),
            Self::Approve { dataset, version } => change(&dataset, "schema.approve", &|table| {
                alluvium_pipeline::approve(table, version)
            }),
            Self::AddColumn { dataset, column, data_type } => {
                change(&dataset, "schema.add-column", &|table| {
                    alluvium_pipeline::add_column(table, &column, &data_type.0)
                })
            }
            Self::RenameColumn { dataset, column, new_name } => {
                change(&dataset, "schema.rename-column", &|table| {
                    alluvium_pipeline::rename_column(table, &column, &new_name)
                })
            }
            Self::DropColumn { dataset, column } => {
                change(&dataset, "schema.drop-column", &|table| {
                    alluvium_pipeline::drop_column(table, &column)
                })
            }
        }
    }
}

fn show(context: &Context, table: &Table, wanted: Option<u32>) -> Result<()> {
    let mut versions = table.schema_history()?;
    versions.retain(|v| {
        wanted.map_or(v.status != Status::Obsolete, |wanted| v.state.version == wanted)
    });
    match (&versions[..], wanted) {
        ([], None) => Err(CommandError::NoSchemaYet.into()),
        ([], Some(wanted)) => Err(CommandError::NoSuchSchemaVersion { wanted }.into()),
        _ => versions.iter().try_for_each(|version| print(context, table, version)),
    }
}

fn history(context: &Context, table: &Table) -> Result<()> {
    let versions = table.schema_history()?;
    if context.options.json {
        return versions.iter().try_for_each(|version| print(context, table, version));
    }
    let row = |Version { status, state }: &Version| {
        let created = state.created_at.format("%Y-%m-%d %H:%M:%SZ").to_string();
        vec![
            state.version.to_string(),
            status.to_string(),
            if state.version == 0 { "-".into() } else { created },
            state.reason.clone(),
        ]
    };
    output::table(["version", "status", "created", "reason"], versions.iter().map(row))
}

fn print(context: &Context, table: &Table, shown: &Version) -> Result<()> {
    if context.options.json {
        return output::json(&table.describe(shown)?);
    }
    let Version { status, state: SchemaState { version, reason, columns, dropped, layout, .. } } =
        shown;
    let row = |column: &StoredColumn| {
        let marks = [
            (!column.nullable, "NOT NULL"),
            (lists_path(&layout.keys, &column.name), "key"),
            (lists_path(&layout.partition_by, &column.name), "partition"),
        ];
        let marks =
            marks.into_iter().filter(|(applies, _)| *applies).map(|(_, mark)| mark.to_owned());
        let dropped = dropped.iter().filter(|path| is_within(path, &column.name));
        let dropped = dropped.map(|path| {
            if path == &column.name { "dropped".into() } else { format!("{path} dropped") }
        });
        let marks: Vec<String> = marks.chain(dropped).collect();
        vec![column.name.clone(), column.type_name.clone(), marks.join(", ")]
    };
    output::line(format!("version {version}, {status}: {}", output::printable(reason)))?;
    output::table(["column", "type", "notes"], columns.iter().map(row))
}
