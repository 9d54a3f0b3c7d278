//! Compares the types of incoming rows with the table's. docs/guides/handle-schema-changes.md has
//! the table of verdicts.

use alluvium_values::{child_path, find_field, list_of, map_of, map_parts, relaxed};
use arrow::datatypes::{DataType, Field, Fields};

use super::block::{Break, BreakKind};
use super::types::{lists_path, wider, without_untyped};

#[derive(Clone, Copy, Default)]
pub struct Rules<'a> {
    /// Whether a new column is a break.
    pub frozen: bool,
    /// The paths that are written as NULL, or are gone from the table, whatever the input holds.
    pub dropped: &'a [String],
    /// Whether new columns are left out of the table.
    pub pinned: bool,
}

#[derive(Debug, Default)]
pub struct Verdict {
    /// The table's columns with the additive changes.
    pub accepted: Fields,
    /// The table's columns with the breaking changes too.
    pub proposed: Fields,
    /// The incoming columns without those that are dropped or still wait for a type.
    pub kept: Fields,
    pub breaks: Vec<Break>,
    /// The incoming paths that the table lacks.
    pub added: Vec<String>,
    /// Paths of the table that the incoming rows lack.
    pub missing: Vec<String>,
    /// The incoming paths that the table lacks and does not get, because its schema is pinned.
    pub left_out: Vec<String>,
}

pub fn judge(table: &Fields, incoming: &Fields, rules: Rules) -> Verdict {
    let mut judge = Judge { rules, verdict: Verdict::default() };
    let Sides { accepted, proposed, kept } = judge.fields(table, incoming, "");
    Verdict { accepted, proposed, kept, ..judge.verdict }
}

struct Judge<'a> {
    rules: Rules<'a>,
    verdict: Verdict,
}

/// A [`Verdict`]'s `accepted`, `proposed` and `kept` for one part of a schema.
struct Sides<T> {
    accepted: T,
    proposed: T,
    kept: T,
}

impl<T> Sides<T> {
    fn map<U>(self, wrap: impl Fn(T) -> U) -> Sides<U> {
        Sides {
            accepted: wrap(self.accepted),
            proposed: wrap(self.proposed),
            kept: wrap(self.kept),
        }
    }
}

impl Judge<'_> {
    fn fields(&mut self, table: &Fields, incoming: &Fields, parent: &str) -> Sides<Fields> {
        let mut sides = Sides { accepted: Vec::new(), proposed: Vec::new(), kept: Vec::new() };
        let mut is_new = vec![true; incoming.len()];
        for (position, stored) in table.iter().enumerate() {
            let path = child_path(parent, stored.name());
            let in_place = incoming.get(position).filter(|field| field.name() == stored.name());
            let found = in_place
                .map(|field| (position, field))
                .or_else(|| find_field(incoming, stored.name()));
            found.inspect(|&(index, _)| is_new[index] = false);
            let is_dropped = lists_path(self.rules.dropped, &path);
            let retyped = |data_type| stored.as_ref().clone().with_data_type(data_type);
            if let Some((_, field)) = found.filter(|_| !is_dropped) {
                let types = self.types(stored.data_type(), field.data_type(), &path);
                sides.accepted.push(retyped(types.accepted));
                sides.proposed.push(retyped(types.proposed));
                sides.kept.push(Field::new(stored.name(), relaxed(&types.kept), true));
            } else {
                self.verdict.missing.extend((!is_dropped).then_some(path));
                sides.accepted.push(stored.as_ref().clone());
                sides.proposed.push(stored.as_ref().clone());
            }
        }
        for (field, _) in incoming.iter().zip(is_new).filter(|(_, is_new)| *is_new) {
            let Some(data_type) = without_untyped(field.data_type()) else { continue };
            let path = child_path(parent, field.name());
            if lists_path(self.rules.dropped, &path) {
                continue;
            } else if self.rules.pinned {
                self.verdict.left_out.push(path);
                continue;
            }
            let field = Field::new(field.name(), relaxed(&data_type), true);
            if self.rules.frozen {
                self.verdict
                    .breaks
                    .push(Break { path: path.clone(), kind: BreakKind::Frozen(data_type) });
            } else {
                sides.accepted.push(field.clone());
            }
            self.verdict.added.push(path);
            sides.proposed.push(field.clone());
            sides.kept.push(field);
        }
        sides.map(Fields::from)
    }

    fn types(&mut self, table: &DataType, incoming: &DataType, path: &str) -> Sides<DataType> {
        let mut sides =
            Sides { accepted: table.clone(), proposed: table.clone(), kept: incoming.clone() };
        match (table, incoming, map_parts(table).zip(map_parts(incoming))) {
            (_, DataType::Null, _) => {}
            (DataType::Struct(stored), DataType::Struct(fields), _) => {
                return self.fields(stored, fields, path).map(DataType::Struct);
            }
            (DataType::List(stored), DataType::List(element), _) => {
                let elements = self.types(stored.data_type(), element.data_type(), path);
                return elements.map(|element| list_of(element, stored.is_nullable()));
            }
            (_, _, Some(((stored_key, stored_value), (key, value)))) => {
                let keys = self.types(stored_key.data_type(), key.data_type(), path);
                let values = self.types(stored_value.data_type(), value.data_type(), path);
                let map = |key, value| map_of(key, value, stored_value.is_nullable());
                sides.accepted = map(keys.accepted, values.accepted);
                sides.proposed = map(keys.proposed, values.proposed);
                sides.kept = map(keys.kept, values.kept);
            }
            (DataType::Map(..), DataType::Struct(fields), _) if fields.is_empty() => {}
            _ if fits(incoming, table) => {}
            _ => {
                let typed = without_untyped(incoming).map(|typed| relaxed(&typed));
                sides.proposed = wider(table, incoming).or(typed).unwrap_or(DataType::Utf8);
                let kind = BreakKind::Type { table: table.clone(), incoming: incoming.clone() };
                self.verdict.breaks.push(Break { path: path.to_owned(), kind });
            }
        }
        sides
    }
}

/// Whether the incoming type is the table's or narrower. The cast still checks each value.
fn fits(incoming: &DataType, table: &DataType) -> bool {
    let integer_into_decimal = incoming.is_integer() && matches!(table, DataType::Decimal128(..));
    let float_into_decimal = incoming.is_floating() && !table.is_floating();
    integer_into_decimal || !float_into_decimal && wider(table, incoming).as_ref() == Some(table)
}

#[cfg(test)]
mod tests {
    use alluvium_values::{parse_type, type_name};

    use super::*;

    fn verdict(table: &str, incoming: &str, rules: Rules) -> String {
        let fields = |text| match parse_type(&format!("struct<{text}>")).unwrap() {
            DataType::Struct(fields) => fields,
            _ => unreachable!(),
        };
        let verdict = judge(&fields(table), &fields(incoming), rules);
        let broken: Vec<_> = verdict.breaks.iter().map(|b| b.path.as_str()).collect();
        let columns = type_name(&DataType::Struct(verdict.proposed));
        let columns = &columns["struct<".len()..columns.len() - 1];
        if broken.is_empty() {
            columns.to_owned()
        } else {
            format!("{} breaks: {columns}", broken.join(","))
        }
    }

    #[test]
    fn each_change_has_its_verdict() {
        for (table, incoming, expected) in [
            ("a:long", "b:date not null,A:long", "a:long,b:date"),
            (
                "a:array<struct<x:int>>",
                "a:array<struct<y:int,X:int>>",
                "a:array<struct<x:int,y:int>>",
            ),
            (
                "a:map<string,struct<x:int>>",
                "a:map<string,struct<y:int>>",
                "a:map<string,struct<x:int,y:int>>",
            ),
            (
                "a:long,b:double,c:decimal(10,2)",
                "a:int,b:long,c:decimal(5,1)",
                "a:long,b:double,c:decimal(10,2)",
            ),
            (
                "a:long,b:array<int>,c:struct<x:int>",
                "a:void,b:array<void>,c:struct<>",
                "a:long,b:array<int>,c:struct<x:int>",
            ),
            (
                "a:long",
                "b:void,c:array<void>,d:struct<>,e:struct<x:void,y:int>",
                "a:long,e:struct<y:int>",
            ),
            ("a:int", "a:long", "a breaks: a:long"),
            ("a:long", "a:double", "a breaks: a:double"),
            ("a:long", "a:string", "a breaks: a:string"),
            ("a:string", "a:long", "a breaks: a:long"),
            ("a:decimal(10,2)", "a:decimal(10,3)", "a breaks: a:decimal(11,3)"),
            ("a:decimal(38,18)", "a:double", "a breaks: a:decimal(38,18)"),
            ("a:timestamp", "a:timestamp_ntz", "a breaks: a:timestamp_ntz"),
            ("a:struct<x:int>", "a:int", "a breaks: a:int"),
            (
                "a:struct<x:array<int>>",
                "a:struct<x:array<string>>",
                "a.x breaks: a:struct<x:array<string>>",
            ),
        ] {
            assert_eq!(
                verdict(table, incoming, Rules::default()),
                expected,
                "{incoming} into {table}"
            );
        }
    }

    #[test]
    fn a_dropped_column_cannot_break_and_a_frozen_schema_cannot_grow() {
        let rules = Rules { frozen: true, dropped: &["a".to_owned()], pinned: false };
        assert_eq!(verdict("a:long", "a:string,b:void", rules), "a:long");
        assert_eq!(verdict("a:long", "b:int", rules), "b breaks: a:long,b:int");
    }
}
