//! Under `keep_payload: false`, takes the records' values out of what the stages have to say.

use alluvium_model::batch::LineageError;
use alluvium_model::error::{Error, Result};
use alluvium_model::withheld::{
    reason_without_values, warning_without_values, without_detail, without_values,
};
use alluvium_sandbox::PluginError;

use super::{Interruption, Processed};
use crate::error::RunError;

pub fn values_from(processed: Result<Processed>) -> Result<Processed> {
    let mut processed = processed.map_err(from_error)?;
    match &mut processed {
        Processed::Accepted(accepted) => {
            for reject in &mut accepted.rejects {
                reject.reason = reason_without_values(&reject.stage, &reject.reason);
            }
            accepted.warnings.iter_mut().for_each(|it| *it = warning_without_values(it));
        }
        Processed::Interrupted(Interruption::Broken(broken)) => {
            broken.block.value = None;
            broken.block.failure = broken.block.failure.as_deref().map(without_detail);
        }
        Processed::Interrupted(Interruption::Unsettled(unsettled)) => {
            let question = &mut unsettled.doubt.question;
            *question = question.as_deref().map(without_values);
        }
        Processed::Interrupted(_) => {}
    }
    Ok(processed)
}

fn from_error(mut error: Error) -> Error {
    if let Some(failed) = error.downcast_mut::<PluginError>() {
        failed.withhold_values();
    }
    if let Some(LineageError::CannotReject { reason, .. }) = error.downcast_mut() {
        *reason = without_detail(reason);
    }
    if let Some(
        RunError::ExpectationNotMet { reason, .. } | RunError::ConstraintNotMet { why: reason, .. },
    ) = error.downcast_mut()
    {
        *reason = without_detail(reason);
    }
    error
}
