//! Renames a column, and says whether one may leave the schema.

use std::sync::Arc;

use alluvium_model::error::Result;
use alluvium_model::schema::{is_within, with_name};

use crate::edit::{Commit, Operation};
use crate::error::Refusal;
use crate::file_format::FileFormat;
use crate::files::StoredFile;
use crate::mapping::{Mapper, Mapping};
use crate::merge::remembered;
use crate::table::Table;

const STATS_COLUMNS: &str = "delta.dataSkippingStatsColumns";

impl Table {
    /// Refuses if a property names the column, which would then name nothing.
    pub fn check_unnamed(&self, path: &str) -> Result<()> {
        let listed =
            self.property(STATS_COLUMNS, &Default::default()).map(|it| it.replace('`', ""));
        match listed.unwrap_or_default().split(',').any(|name| is_within(name.trim(), path)) {
            true => Err(self
                .refusal(Refusal::PropertyNamesColumn { key: STATS_COLUMNS, path: path.into() })),
            false => Ok(()),
        }
    }

    /// Makes `commit` give the field at `path` this name. Without column mapping, that rewrites every
    /// file.
    pub fn rename(&self, commit: &mut Commit, path: &str, name: &str) -> Result<()> {
        commit.columns = with_name(&self.columns(), path, Some(name));
        self.check_definition(&commit.columns, &commit.properties)?;
        if self.mapping(&commit.properties) != Mapping::None {
            return Ok(());
        }
        if remembered::has_files(self)? {
            return Err(self.refusal(Refusal::RenameNeedsMapping));
        }
        // The files are read as if they had been mapped.
        let mapped =
            with_name(&Mapper::new(&self.columns(), 0).map(&self.columns()), path, Some(name));
        let format = Arc::new(FileFormat::new(Mapping::Name, &mapped, self.tracking().cloned()));
        let (mut writer, columns) =
            (self.copying_writer(commit), self.with_tracking(&commit.columns));
        for file in self.files()? {
            let file = StoredFile { format: format.clone(), ..file };
            writer.spell_like(&file)?;
            file.read(&columns)?.try_for_each(|rows| writer.write_rows(&rows?))?;
            commit.removes.push(file.entry);
        }
        (commit.adds, commit.operation) = (writer.finish()?, Operation::Rewrite);
        Ok(())
    }
}
