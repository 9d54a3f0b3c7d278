//! The fast path of splitting, for records that each fill one line and follow each other directly.

use alluvium_model::record::Place;

use super::{Frame, Framing, Record, Splitter, csv, odd_rows};
use crate::scan::find;

impl Splitter {
    /// Gives `take` what [`Self::next_record`] would, until it returns false or a record needs more
    /// care. It reads nothing, so the end of the buffer needs care too.
    #[inline]
    pub fn take_plain_lines(&mut self, mut take: impl FnMut(Record) -> bool) {
        let dialect = match self.framing {
            Framing::JsonLines => None,
            Framing::Csv(dialect) if self.footer == 0 && !self.is_sheet => Some(dialect),
            _ => return,
        };
        let input = &mut self.input;
        if self.last.1 == 0 || input.marked != input.offset {
            return;
        }
        let (mut unread, mut line, mut goes_on) = (&input.buffer[input.start..], input.line, true);
        while goes_on {
            let (gap, rest) = match unread {
                [b'\n', b'!'..=u8::MAX, ..] => unread.split_at(1),
                [b'\r', b'\n', b'!'..=u8::MAX, ..] => unread.split_at(2),
                _ => break,
            };
            let length = match dialect {
                None => find(rest, [b'\n', b'\r'], 0),
                Some(dialect) => match csv::row(rest, dialect, false) {
                    Frame::Line(length) if !dialect.is_blank(&rest[..length]) => Some(length),
                    _ => None,
                },
            };
            let Some(length) = length.filter(|&it| it <= input.max_record) else { break };
            let bytes;
            ((bytes, unread), line) = (rest.split_at(length), line + 1);
            let row = odd_rows::Row { bytes, line, gap, is_first: false, may_span_lines: false };
            let refusal = self.odd_rows.as_mut().and_then(|odd| odd.judge(row));
            goes_on = take(Record { place: Place::Line(line), bytes, refusal });
        }
        if line > input.line {
            self.last = (line, self.last.1 + line - input.line);
            input.advance(input.unread().len() - unread.len());
            (input.line, input.marked) = (line, input.offset);
        }
    }
}
