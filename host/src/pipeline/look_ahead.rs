//! Settles what one chunk cannot, such as whether `01/02/2024` starts with the day, by reading on.

use super::fill::CHUNK;
use super::stages::Stages;
use crate::decode::{Doubt, SourceSchema};
use crate::error::{Error, Result};
use crate::source::{Next, Source};

/// What a chunk could not settle, with all that is known so far.
pub struct Unsettled {
    pub schema: SourceSchema,
    pub doubt: Doubt,
    pub position: String,
}

impl Unsettled {
    /// The schema with what the source shows of the column. The source must be resumed afterwards.
    pub fn settle_from(mut self, stages: &Stages, source: &mut dyn Source) -> Result<SourceSchema> {
        while let Next::Chunk(chunk) = source.next(CHUNK)? {
            if stages.chain.decoder.learn_about(&self.doubt, &chunk, &mut self.schema) {
                return Ok(self.schema);
            }
        }
        match &self.doubt.question {
            Some(question) => Err(Error::Usage(format!("{}: {question}", self.position))),
            None => {
                self.schema.take_for_text(&self.doubt.key);
                Ok(self.schema)
            }
        }
    }
}
