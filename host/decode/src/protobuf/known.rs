//! The messages that become one value: the well-known types, and those that no struct can hold.

use prost_reflect::{DynamicMessage, MessageDescriptor, SerializeOptions};

use super::column::{Column, Scalar};
use super::wire::{Form, Problem, Raw, first_two};

/// The years 1 to 9999, and 10,000 years, as the two types define their ranges.
const TIMES: std::ops::RangeInclusive<i64> = -62_135_596_800..=253_402_300_799;
const LONGEST_SECONDS: u64 = 315_576_000_000;
const NANOS: i32 = 1_000_000_000;

pub enum Known {
    Timestamp,
    Duration,
    Wrapper,
    /// A message without fields, which says only that it is there.
    Mark,
    Json(MessageDescriptor),
}

impl Known {
    /// `is_too_deep` is set for a message that holds itself, or that nests beyond a schema's limit.
    pub fn of(message: &MessageDescriptor, is_too_deep: bool) -> Option<(Self, Column)> {
        let column = |scalar| Column::new(scalar, Form::Bytes);
        let json = || (Self::Json(message.clone()), column(Scalar::Text));
        Some(match message.full_name().strip_prefix("google.protobuf.") {
            Some("Timestamp") => (Self::Timestamp, column(Scalar::Timestamp)),
            Some("Duration") => (Self::Duration, column(Scalar::Duration)),
            Some("Struct" | "Value" | "ListValue") => json(),
            Some(name) if name.ends_with("Value") && message.fields().len() == 1 => {
                (Self::Wrapper, Column::of(&message.get_field(1)?.kind())?)
            }
            _ if message.fields().len() == 0 => (Self::Mark, column(Scalar::Bool)),
            _ => is_too_deep.then(json)?,
        })
    }

    pub fn push(&self, parts: &[&[u8]], column: &mut Column) -> Result<(), Problem> {
        let seconds_and_nanos = || {
            let [seconds, nanos] = first_two(parts, [Form::Varint; 2])?;
            Ok::<_, Problem>((seconds.number.cast_signed(), nanos.number as i32))
        };
        match self {
            Self::Timestamp => {
                let (seconds, nanos) = seconds_and_nanos()?;
                if !TIMES.contains(&seconds) || !(0..NANOS).contains(&nanos) {
                    return Err("a timestamp is out of range");
                }
                let micros = seconds * 1_000_000 + i64::from(nanos / 1000);
                column.push(Raw { number: micros.cast_unsigned(), bytes: &[] })
            }
            Self::Duration => {
                let (seconds, nanos) = seconds_and_nanos()?;
                if seconds.unsigned_abs() > LONGEST_SECONDS || !(1 - NANOS..NANOS).contains(&nanos)
                {
                    return Err("a duration is out of range");
                }
                column.push_duration(seconds.cast_unsigned(), nanos);
                Ok(())
            }
            Self::Wrapper => column.push(first_two(parts, [column.form; 2])?[0]),
            Self::Mark => {
                first_two(parts, [Form::Varint; 2])?;
                column.push(Raw { number: 1, bytes: &[] })
            }
            Self::Json(of) => {
                let message = DynamicMessage::decode(of.clone(), &parts.concat()[..]);
                let message = message.map_err(|_| "a nested message is malformed, or too deep")?;
                let options = SerializeOptions::new().use_proto_field_name(true);
                let json = message.serialize_with_options(serde_json::value::Serializer, &options);
                let mut json = json.map_err(|_| "a nested message has no form in JSON")?;
                // The entries of a map come in any order.
                json.sort_all_objects();
                column.push(Raw { number: 0, bytes: json.to_string().as_bytes() })
            }
        }
    }
}
