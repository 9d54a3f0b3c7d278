//! A plugin's definition: its function, its config type and the columns it asks for.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::rows::RowMapper;
use crate::{Batch, Result};

/// The config of a plugin that takes none.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NoConfig {}

/// A plugin that has not seen its config yet.
pub struct Plugin {
    configure: Box<Configure>,
}

/// A plugin that is ready for batches.
pub struct Configured {
    columns: Option<Vec<String>>,
    apply: Box<dyn Fn(Batch) -> Result<Batch>>,
}

type Configure = dyn FnOnce(&str) -> Result<Configured>;

impl Plugin {
    /// A function over whole batches, which is sent every column. An error fails the batch.
    pub fn batch<C: DeserializeOwned + 'static>(
        function: impl Fn(&C, Batch) -> Result<Batch> + 'static,
    ) -> Self {
        Self::new(|config: C| {
            Ok(Configured { columns: None, apply: Box::new(move |batch| function(&config, batch)) })
        })
    }

    /// Like [`Plugin::batch`], but asks the host for only the columns that `columns` names.
    pub fn columns<C: DeserializeOwned + 'static>(
        columns: impl FnOnce(&C) -> Vec<String> + 'static,
        function: impl Fn(&C, Batch) -> Result<Batch> + 'static,
    ) -> Self {
        Self::new(|config: C| {
            let columns = Some(columns(&config));
            Ok(Configured { columns, apply: Box::new(move |batch| function(&config, batch)) })
        })
    }

    /// A function from one row to none (`None`), one (`Some`) or many (`Vec`). An error rejects the
    /// row, with the error as the reason.
    ///
    /// The plugin asks for the columns that `In` and `Out` name. The fields of `Out` replace the
    /// columns of the same name or are appended; every other column passes through. `Out` also
    /// derives `Deserialize`, which is how its types are known before the first row.
    pub fn rows<C, In, Out, Rows>(function: impl Fn(&C, In) -> Result<Rows> + 'static) -> Self
    where
        C: DeserializeOwned + 'static,
        In: DeserializeOwned,
        Out: Serialize + DeserializeOwned,
        Rows: IntoIterator<Item = Out>,
    {
        Self::rows_with_types(&[], function)
    }

    /// Like [`Plugin::rows`], with Spark SQL types for fields of `Out` that Rust has no type for:
    /// `&[("day", "date"), ("total", "decimal(10,2)")]`. Such fields are strings or numbers in
    /// `Out`. A row whose value does not fit exactly is rejected.
    pub fn rows_with_types<C, In, Out, Rows>(
        types: &'static [(&'static str, &'static str)],
        function: impl Fn(&C, In) -> Result<Rows> + 'static,
    ) -> Self
    where
        C: DeserializeOwned + 'static,
        In: DeserializeOwned,
        Out: Serialize + DeserializeOwned,
        Rows: IntoIterator<Item = Out>,
    {
        Self::new(move |config: C| {
            let mapper = RowMapper::new::<In, Out>(types)?;
            Ok(Configured {
                columns: mapper.columns(),
                apply: Box::new(move |batch| mapper.apply(batch, |row| function(&config, row))),
            })
        })
    }

    pub fn configure(self, config_json: &str) -> Result<Configured> {
        (self.configure)(config_json)
    }

    fn new<C: DeserializeOwned>(build: impl FnOnce(C) -> Result<Configured> + 'static) -> Self {
        // Through a `Value`, so that errors cite no line of a JSON text that the user never wrote.
        let parse = |json: &str| serde_json::from_value(serde_json::from_str(json)?);
        Self { configure: Box::new(move |json| build(parse(json)?)) }
    }
}

impl Configured {
    /// The columns that the plugin asks for, or none for all.
    pub fn columns(&self) -> Option<&[String]> {
        self.columns.as_deref()
    }

    pub fn apply(&self, input: arrow_array::RecordBatch) -> Result<Batch> {
        (self.apply)(Batch::from(input))
    }
}
