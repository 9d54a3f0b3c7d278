//! Takes the changes of erased keys out of the remembered ones.

use std::sync::Arc;

use alluvium_model::error::Result;

use super::keys::Shape;
use super::partitions;
use super::remembered::{FOLDER, Listed, Listing, POINTER, Remembered};
use crate::edit::Edit;
use crate::files::StoredFile;
use crate::purge::Doom;
use crate::table::Table;
use crate::txn::Advance;

/// Adds the new list to `edit`, and returns how many rows it lacks.
pub fn forget(table: &Table, shape: &Shape, doom: Doom, edit: &mut Edit) -> Result<u64> {
    let Some(number) = table.position(POINTER)? else { return Ok(0) };
    let (mut listing, mut count): (Listing, _) = (table.read_numbered(FOLDER, number)?, 0);
    for (list, columns) in [
        (&mut listing.files, Remembered::with_own_columns(&shape.columns)),
        (&mut listing.messages, partitions::columns(shape)),
    ] {
        let columns = shape.with_physical_names(columns);
        for listed in std::mem::take(list) {
            let file = table.stored(listed.file.clone());
            let places = doom.places_in(&file)?;
            if places.is_empty() {
                list.push(listed);
                continue;
            }
            count += places.len() as u64;
            let mut writer =
                table.writer(&columns, &[], &Default::default()).under("_alluvium/remembered/");
            for rows in
                file.read_without(&columns, Arc::new(places.iter().map(|&it| it as u64).collect()))?
            {
                writer.write_rows(&rows?)?;
            }
            for file in writer.finish()? {
                edit.other_files.push(file.path.clone());
                list.push(Listed { file, newest: listed.newest, latest: listed.latest });
            }
        }
    }
    if count > 0 {
        let to = table.write_numbered_as(listing.format(), FOLDER, Some(number), &listing)?;
        edit.other_files.push(format!("_alluvium/{FOLDER}/{to}.json"));
        edit.advances.push(Advance::new(POINTER, Some(number), to));
    }
    Ok(count)
}

pub fn remembered_files(table: &Table) -> Result<Vec<StoredFile>> {
    let listing = table.position(POINTER)?.map(|number| table.read_numbered(FOLDER, number));
    let Listing { files, messages, .. } = listing.transpose()?.unwrap_or_default();
    Ok(files.into_iter().chain(messages).map(|listed| table.stored(listed.file)).collect())
}
