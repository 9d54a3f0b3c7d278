//! A router's batch: the records of each route, on their way into the files of a delivery.

use alluvium_model::chunk_stream;
use alluvium_model::error::Result;
use alluvium_model::record::Chunk;
use alluvium_table::{Edit, Table};
use indexmap::IndexMap;

use crate::config::Router;
use crate::error::RunError;
use crate::stages::CHUNK;

/// The limits on the bytes in memory: for one route, and over all of them.
const FILE_BYTES: usize = 16 << 20;
const BUFFERED_BYTES: usize = 64 << 20;

#[derive(Default)]
pub struct Spool {
    routes: IndexMap<String, Route>,
}

#[derive(Default)]
struct Route {
    /// Small parts are joined, because each chunk costs its table a call of every plugin.
    parts: Vec<Chunk>,
    part_records: usize,
    part_bytes: usize,
    bytes: Vec<u8>,
    files: Vec<String>,
    records: u64,
}

impl Spool {
    pub fn add(
        &mut self,
        router: &Router,
        home: &Table,
        routes: Vec<(String, Chunk)>,
    ) -> Result<()> {
        for (value, chunk) in routes {
            if !self.routes.contains_key(&value) && home.newest_delivery(&value)?.is_none() {
                self.check_room(router, home, &value, &chunk)?;
            }
            let route = self.routes.entry(value.clone()).or_default();
            route.add(chunk)?;
            if route.bytes.len() >= FILE_BYTES {
                route.store(home, &value)?;
            }
        }
        while self.routes.values().map(Route::size).sum::<usize>() > BUFFERED_BYTES
            && let Some((value, route)) = self.routes.iter_mut().max_by_key(|(_, it)| it.size())
        {
            route.store(home, value)?;
        }
        Ok(())
    }

    pub fn finish(&mut self, home: &Table) -> Result<()> {
        self.routes.iter_mut().try_for_each(|(value, route)| route.store(home, value))
    }

    /// Writes each route's delivery, to follow the newest that `home` has.
    pub fn edit(&self, home: &Table) -> Result<Edit> {
        let stage =
            |(value, it): (&String, &Route)| home.stage_delivery(value, &it.files, it.records);
        Ok(Edit {
            advances: self.routes.iter().map(stage).collect::<Result<_>>()?,
            ..Edit::default()
        })
    }

    pub fn discard(&self, home: &Table) {
        self.routes.iter().for_each(|(value, route)| home.discard_routed(value, &route.files));
    }

    fn check_room(&self, router: &Router, home: &Table, value: &str, chunk: &Chunk) -> Result<()> {
        let known = home.routes()?;
        let new = self.routes.keys().filter(|value| !known.contains(value)).count();
        if known.len() + new < router.max_tables {
            return Ok(());
        }
        let position = chunk.positions.first().map(|it| it.to_string()).unwrap_or_default();
        let (column, value, limit) = (router.column.clone(), value.to_owned(), router.max_tables);
        Err(RunError::TooManyTables { column, value, position, limit }.into())
    }
}

impl Route {
    fn size(&self) -> usize {
        self.part_bytes + self.bytes.len()
    }

    fn add(&mut self, chunk: Chunk) -> Result<()> {
        let is_full = self.part_records + chunk.record_count() > CHUNK.records
            || self.part_bytes >= CHUNK.bytes;
        if is_full || self.parts.first().is_some_and(|first| !first.has_form_of(&chunk)) {
            self.seal()?;
        }
        self.records += chunk.record_count() as u64;
        self.part_records += chunk.record_count();
        self.part_bytes += chunk.byte_count();
        self.parts.push(chunk);
        Ok(())
    }

    fn seal(&mut self) -> Result<()> {
        if let Some(joined) = Chunk::join(&std::mem::take(&mut self.parts))? {
            chunk_stream::write(&joined, &mut self.bytes)?;
        }
        (self.part_records, self.part_bytes) = (0, 0);
        Ok(())
    }

    fn store(&mut self, home: &Table, value: &str) -> Result<()> {
        self.seal()?;
        if !self.bytes.is_empty() {
            self.files.push(home.put_routed(value, std::mem::take(&mut self.bytes))?);
        }
        Ok(())
    }
}
