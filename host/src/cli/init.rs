//! `alluvium init`.

use std::path::PathBuf;

use super::{Context, DEFAULT_CONFIG, output};
use crate::error::{Error, Result};

const FILES: [(&str, &str); 2] = [
    (DEFAULT_CONFIG, include_str!("starter/alluvium.yaml")),
    ("landing/orders/orders-1.jsonl", include_str!("starter/orders-1.jsonl")),
];

#[derive(clap::Args)]
pub struct Init {
    #[arg(default_value = ".")]
    dir: PathBuf,
}

impl Init {
    pub fn execute(self, context: &Context) -> Result<()> {
        let paths = FILES.map(|(name, _)| self.dir.join(name));
        if let Some(taken) = paths.iter().find(|path| path.exists()) {
            return Err(Error::Usage(format!(
                "{} exists already. Name another folder",
                taken.display()
            )));
        }
        for (path, (_, text)) in paths.iter().zip(FILES) {
            let written = std::fs::create_dir_all(path.with_file_name(""))
                .and_then(|()| std::fs::write(path, text));
            written.map_err(|error| {
                Error::Failed(format!("cannot write {}: {error}", path.display()))
            })?;
        }
        if context.options.json {
            return output::json(
                &serde_json::json!({ "created": paths.map(|path| path.display().to_string()) }),
            );
        }
        let enter = if self.dir.as_os_str() == "." {
            String::new()
        } else {
            format!("  cd {}\n", self.dir.display())
        };
        output::line(format!(
            "Created {} and {}. Next:\n{enter}  alluvium run\n  alluvium query \"SELECT * FROM orders\"",
            paths[0].display(),
            paths[1].display()
        ))
    }
}
