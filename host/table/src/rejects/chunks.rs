//! Turns stored rejects back into the chunks that their records came in.

use std::iter::Peekable;

use alluvium_model::error::Result;
use alluvium_model::record::Chunk;

use super::StoredReject;

/// Takes the next rejects that can be decoded together, until the chunk `is_full`. Returns their
/// ids, and no chunk for a reject without a payload.
pub fn next_chunk(
    rejects: &mut Peekable<impl Iterator<Item = Result<StoredReject>>>,
    is_full: impl Fn(&Chunk) -> bool,
) -> Result<Option<(Vec<String>, Option<Chunk>)>> {
    let Some(StoredReject { id, reject, .. }) = rejects.next().transpose()? else {
        return Ok(None);
    };
    let mut ids = vec![id];
    let Some(first) = reject.payload else { return Ok(Some((ids, None))) };
    let mut chunk = Chunk::encoded(first.encoding.clone());
    first.add_to(&mut chunk, reject.position);
    let joins = |next: &Result<StoredReject>| {
        let payload = next.as_ref().ok().and_then(|next| next.reject.payload.as_ref());
        payload.is_some_and(|payload| payload.has_form_of(&first))
    };
    while !is_full(&chunk)
        && let Some(Ok(StoredReject { id, reject, .. })) = rejects.next_if(joins)
        && let Some(payload) = reject.payload
    {
        payload.add_to(&mut chunk, reject.position);
        ids.push(id);
    }
    Ok(Some((ids, Some(chunk))))
}
