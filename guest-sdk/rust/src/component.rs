//! The bridge from the WIT contract to a [`Plugin`]. Only [`crate::export!`] uses it.

use std::cell::RefCell;
use std::io::Cursor;

use arrow_ipc::reader::StreamReader;
use arrow_ipc::writer::StreamWriter;
use bindings::alluvium::plugin::host;
use bindings::exports::alluvium::plugin::transform::{Guest, Info, Origin, Output, Rejection};

use crate::batch::Lineage;
use crate::{Configured, Level, Plugin, Result};

#[allow(unsafe_code)]
pub mod bindings {
    wit_bindgen::generate!({
        path: "../../wit",
        world: "plugin",
        pub_export_macro: true,
        export_macro_name: "export_component",
    });
}

pub trait Definition {
    const NAME: &str;
    const VERSION: &str;
    fn plugin() -> Plugin;
}

thread_local! {
    static CONFIGURED: RefCell<Option<Configured>> = const { RefCell::new(None) };
}

impl<T: Definition> Guest for T {
    fn describe() -> Info {
        let columns = CONFIGURED.with_borrow(|plugin| Some(plugin.as_ref()?.columns()?.to_vec()));
        Info { name: T::NAME.into(), version: T::VERSION.into(), columns }
    }

    fn configure(config_json: String) -> std::result::Result<(), String> {
        // A panic reaches the host as a bare trap, so its text goes ahead through the log.
        std::panic::set_hook(Box::new(|panic| log(Level::Error, &panic.to_string())));
        let configured = T::plugin().configure(&config_json).map_err(|error| error.to_string())?;
        CONFIGURED.set(Some(configured));
        Ok(())
    }

    fn apply(batch: Vec<u8>) -> std::result::Result<Output, String> {
        CONFIGURED.with_borrow(|plugin| {
            let plugin = plugin.as_ref().ok_or("apply was called before configure")?;
            apply(plugin, batch).map_err(|error| error.to_string())
        })
    }
}

pub(crate) fn log(level: Level, message: &str) {
    let level = match level {
        Level::Debug => host::Level::Debug,
        Level::Info => host::Level::Info,
        Level::Warn => host::Level::Warn,
        Level::Error => host::Level::Error,
    };
    host::log(level, message);
}

fn apply(plugin: &Configured, input: Vec<u8>) -> Result<Output> {
    let capacity = input.len();
    let input =
        StreamReader::try_new(Cursor::new(input), None)?.next().ok_or("no batch was sent")??;
    let (rows, lineage, rejected) = plugin.apply(input)?.into_parts();
    let mut writer = StreamWriter::try_new(Vec::with_capacity(capacity), rows.schema_ref())?;
    writer.write(&rows)?;
    Ok(Output {
        batch: writer.into_inner()?,
        origin: match lineage {
            Lineage::SameRows => Origin::SameRows,
            Lineage::Rows(rows) => Origin::Rows(rows),
            Lineage::Unrelated => Origin::Unrelated,
        },
        rejected: rejected
            .into_iter()
            .map(|r| Rejection { row: r.row, reason: r.reason })
            .collect(),
    })
}
