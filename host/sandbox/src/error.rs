//! Why a plugin cannot be loaded, or has failed on a batch.

use alluvium_model::error::{Class, Classified};

use crate::failure::{Cause, Failure};

/// A plugin cannot be made ready to run.
#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("cannot start the WebAssembly engine: {error}")]
    Engine { error: String },
    #[error("cannot load the plugin {location}: {problem}")]
    Refused { location: String, problem: String },
}

impl Classified for LoadError {
    fn class(&self) -> Class {
        match self {
            Self::Engine { .. } => Class::Failed,
            Self::Refused { .. } => Class::Usage,
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("plugin `{plugin}` failed{place}: {failure}{remark}")]
pub struct PluginError {
    pub(crate) plugin: String,
    /// The records that the plugin was sent, as text for the message, with a leading space.
    pub place: String,
    pub(crate) failure: Failure,
    pub(crate) remark: &'static str,
}

impl PluginError {
    /// A plugin may put a record's values anywhere in its error and its log.
    pub fn withhold_values(&mut self) {
        match &mut self.failure {
            Failure::Call { cause: Cause::Timeout, log, .. } => log.clear(),
            Failure::Call { problem, log, .. } => {
                *problem = "what it said is (withheld), because of `keep_payload: false`".into();
                log.clear();
            }
            Failure::Output(problem) => {
                *problem = alluvium_model::withheld::without_values(problem)
            }
        }
    }
}

impl Classified for PluginError {
    fn class(&self) -> Class {
        Class::Failed
    }
}
