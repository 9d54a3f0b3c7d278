//! Writes one CSV field into its column. A field that does not fit as written, such as `1.234,5`,
//! is first converted to the standard spelling.

use std::collections::BTreeMap;

use alluvium_model::record::CsvHeader;
use alluvium_values::Moment;
use arrow::datatypes::DataType;

use crate::findings::Doubt;
use crate::guess::{Commas, Guess};
use crate::infer::Token;
use crate::scan::Plain;
use crate::shape::{self, SourceSchema};
use crate::spelling::{self, Evidence, Kind, Reading, Ways};
use crate::tree::{self, Node, Pass, Refusal, Values};

pub struct Cells<'a> {
    header: &'a CsvHeader,
    settings: &'a crate::settings::Csv,
    /// The evidence for each column, in the header's order.
    evidence: Vec<Evidence>,
    /// Whether any column has shown a decimal point, and whether any has shown a decimal comma.
    decimal_marks: Ways<bool>,
    pub findings: Findings,
}

#[derive(Default)]
pub struct Findings {
    /// Whether a value was found whose meaning may depend on the other values.
    pub needs_evidence: bool,
    /// The columns that had null words, such as `NA`, before they had a type.
    with_null_words: Vec<String>,
    /// The first ambiguous value of each column, by column name.
    doubts: BTreeMap<String, Doubt>,
}

impl<'a> Cells<'a> {
    pub fn new(
        schema: &SourceSchema,
        header: &'a CsvHeader,
        settings: &'a crate::settings::Csv,
    ) -> Self {
        let evidence = super::evidence(schema, header);
        let decimal_marks =
            Ways(evidence.iter().any(|of| of.numbers.0), evidence.iter().any(|of| of.numbers.1));
        Self { header, settings, evidence, decimal_marks, findings: Findings::default() }
    }

    pub fn write(
        &mut self,
        node: &mut Node,
        column: usize,
        written: &str,
        pass: &mut Pass,
    ) -> Result<(), Refusal> {
        if self.push_as_written(node, written, pass) {
            Ok(())
        } else {
            self.write_with_care(node, column, written, pass)
        }
    }

    /// Returns false, and changes nothing, unless the field fits its column as it stands.
    #[inline(always)]
    pub fn push_as_written(&self, node: &mut Node, written: &str, pass: &Pass) -> bool {
        self.push_plain(node, written) == Some(true)
            || matches!(&node.values, Values::Scalar(builder)
                if !matches!(builder.data_type(), DataType::Utf8 | DataType::Binary)
                    && !self.may_mean_otherwise(builder.data_type(), written))
                && node.push_if_it_fits(Token::CsvField(written), pass)
    }

    #[inline(always)]
    fn push_plain(&self, node: &mut Node, written: &str) -> Option<bool> {
        let (Values::Scalar(builder) | Values::Mixed(builder)) = &mut node.values else {
            return None;
        };
        let bytes = written.as_bytes();
        let number = || {
            Plain::parse(bytes)
                .filter(|&(_, length)| length == bytes.len())
                .map(|(number, _)| number)
        };
        Some(match node.kind {
            tree::Kind::Text => builder.push_bytes(bytes),
            _ if self.may_mean_otherwise(builder.data_type(), written) => false,
            tree::Kind::Long => builder.push_integer(number()?.to_long()?),
            tree::Kind::Double => builder.push_double(number()?.to_double()?),
            tree::Kind::Boolean => {
                matches!(bytes, b"true" | b"false") && builder.push_boolean(bytes.len() == 4)
            }
            tree::Kind::Timestamp { is_zoned } => {
                builder.push_integer(Moment::parse_bytes(bytes)?.to_micros(is_zoned)?)
            }
            tree::Kind::Other | tree::Kind::Variant => false,
        })
    }

    fn write_with_care(
        &mut self,
        node: &mut Node,
        column: usize,
        written: &str,
        pass: &mut Pass,
    ) -> Result<(), Refusal> {
        let data_type = match &node.values {
            Values::Unknown(_) => DataType::Null,
            Values::Scalar(builder)
                if !matches!(builder.data_type(), DataType::Utf8 | DataType::Binary) =>
            {
                builder.data_type().clone()
            }
            _ => return node.push(Token::CsvField(written), pass),
        };
        let text = written.trim();
        let respelled = match spelling::read(text, self.settings) {
            Reading::NullWord => return self.write_null_word(node, column, written, pass),
            Reading::AsWritten => match text.to_ascii_lowercase().as_str() {
                "inf" | "infinity" if data_type.is_numeric() => {
                    return node.push(Token::JsonNumber("Infinity"), pass);
                }
                "-inf" | "-infinity" if data_type.is_numeric() => {
                    return node.push(Token::JsonNumber("-Infinity"), pass);
                }
                // The configured decimal mark is a comma, so a value with a decimal point is text.
                _ if self.settings.decimal == Some(',')
                    && text.contains('.')
                    && alluvium_values::Number::parse(text).is_some() =>
                {
                    return node.push_as_text(written, pass);
                }
                _ => text.to_owned(),
            },
            Reading::Certain(respelled) => respelled,
            Reading::Depends(Kind::Number, ways) if self.is_list(node, column, text, &ways) => {
                self.findings.needs_evidence = true;
                pass.guess(&node.path, Guess::CommaList);
                return node.push_as_text(written, pass);
            }
            Reading::Depends(kind, ways) => {
                let first = ways.0.clone();
                let chosen = match kind {
                    Kind::Number => self.choose_number(ways, column, text, pass),
                    Kind::Date => self.choose_date(ways, column, text, pass)?,
                };
                let guess = match (kind, first.as_ref() == Some(&chosen)) {
                    (Kind::Number, true) => Guess::Thousands,
                    (Kind::Number, false) => Guess::DecimalComma,
                    (Kind::Date, true) => Guess::DayFirst,
                    (Kind::Date, false) => Guess::MonthFirst,
                };
                if chosen != text && (kind == Kind::Number || self.settings.date_format.is_none()) {
                    pass.guess(&node.path, guess);
                }
                chosen
            }
        };
        let row = node.rows();
        node.push(Token::CsvField(&respelled), pass)?;
        if node.kind == tree::Kind::Text && respelled != written {
            node.resize(row);
            node.push(Token::CsvField(written), pass)?;
        }
        Ok(())
    }

    /// `""` is a value only in a column of text, and does not make a column one.
    pub fn write_empty_text(
        &mut self,
        node: &mut Node,
        column: usize,
        pass: &mut Pass,
    ) -> Result<(), Refusal> {
        match node.values {
            _ if node.kind == tree::Kind::Text => node.push(Token::CsvField(""), pass),
            Values::Unknown(_) => self.write_null_word(node, column, "", pass),
            _ => Ok(()),
        }
    }

    fn is_list(&self, node: &Node, column: usize, text: &str, ways: &Ways<Option<String>>) -> bool {
        let commas = Commas {
            delimiter: self.header.delimiter,
            own: self.evidence[column].numbers,
            file_has_points: self.decimal_marks.0,
            is_numeric: node.is_fixed(),
        };
        !node.is_declared() && commas.are_a_list(text, ways)
    }

    /// Whether a value may mean something else than its standard reading, as `1.234` does in a file
    /// with decimal commas.
    #[inline(always)]
    fn may_mean_otherwise(&self, data_type: &DataType, text: &str) -> bool {
        if data_type.is_temporal() {
            return self.settings.date_format.is_some();
        }
        let has_commas = self.decimal_marks.1;
        let has_three_decimals = matches!(text.as_bytes(), [.., b'.', _, _, _]);
        match self.settings.decimal {
            Some(mark) => mark == ',',
            // Spreadsheets use semicolons in locales where the comma is the decimal mark.
            None => has_three_decimals && (has_commas || self.header.delimiter == b';'),
        }
    }

    fn choose_number(
        &mut self,
        ways: Ways<Option<String>>,
        column: usize,
        text: &str,
        pass: &Pass,
    ) -> String {
        let (own, others) = (self.evidence[column].numbers, self.decimal_marks);
        let has_semicolons = self.header.delimiter == b';';
        let is_plain = ways.0.as_deref() == Some(text);
        let is_usual = !has_semicolons && (own == Ways(true, false) || !others.1);
        if is_plain && (is_usual || ways.1.is_none()) {
            return text.to_owned();
        }
        self.findings.needs_evidence = true;
        if !has_semicolons && !own.1 && spelling::has_only_dotted_groups(text) {
            return text.to_owned();
        }
        // Other columns may hold versions or ids, so their decimal mark counts only if it is the
        // likely one anyway.
        let is_likely = others == Ways(!has_semicolons, has_semicolons) || is_plain && !others.1;
        let goes_by_others = own == Ways(false, false) && is_likely;
        let advice = "`source.csv.decimal` to \".\" or \",\"";
        self.settle(ways, if goes_by_others { others } else { own }, column, text, advice, pass)
    }

    fn choose_date(
        &mut self,
        ways: Ways<Option<String>>,
        column: usize,
        text: &str,
        pass: &Pass,
    ) -> Result<String, Refusal> {
        let name = &self.header.names[column];
        if let Some(format) = &self.settings.date_format
            && let Some(Ways(starts_with_day, _)) = spelling::date_order(format)
        {
            return if starts_with_day { ways.0 } else { ways.1 }.ok_or_else(|| {
                Refusal::malformed(format!("{text:?} in column `{name}` does not have day and month in the order of `source.csv.date_format`, {format:?}"))
            });
        }
        self.findings.needs_evidence = true;
        let advice = if text.contains('/') {
            "`source.csv.date_format`, as in \"%d/%m/%Y\" or \"%m/%d/%Y\""
        } else {
            "`source.csv.date_format`, as in \"%d-%m-%Y\" or \"%m-%d-%Y\""
        };
        let seen = self.evidence[column].orders_like(text);
        // This date is unambiguous, but the column has both orders, so its other dates may have
        // been misread.
        if seen == Ways(true, true) && (ways.0.is_none() || ways.1.is_none()) {
            let question = || {
                format!(
                    "column `{name}` has dates that start with the day and dates that start with the month, such as {text:?}. Set {advice}, to reject the others, or declare the column as string"
                )
            };
            self.doubt(column, pass, || Some(question()));
        }
        Ok(self.settle(ways, seen, column, text, advice, pass))
    }

    fn settle(
        &mut self,
        ways: Ways<Option<String>>,
        seen: Ways<bool>,
        column: usize,
        text: &str,
        advice: &str,
        pass: &Pass,
    ) -> String {
        ways.settle(seen).unwrap_or_else(|Ways(first, second)| {
            let name = &self.header.names[column];
            let evidence = if seen == Ways(true, true) { "the column has values of both kinds" } else { "no value in the column settles it" };
            let question = || format!("{text:?} in column `{name}` may be {first} or {second}, and {evidence}. Set {advice}, or declare the column as string");
            self.doubt(column, pass, || Some(question()));
            first
        })
    }

    fn doubt(&mut self, column: usize, pass: &Pass, question: impl FnOnce() -> Option<String>) {
        let name = &self.header.names[column];
        self.findings.doubts.entry(name.clone()).or_insert_with(|| Doubt {
            column: name.clone(),
            key: spelling::key(self.header.delimiter, name),
            record: pass.record(),
            question: question(),
        });
    }

    fn write_null_word(
        &mut self,
        node: &mut Node,
        column: usize,
        written: &str,
        pass: &mut Pass,
    ) -> Result<(), Refusal> {
        let name = &self.header.names[column];
        match (&node.values, self.evidence[column].is_text) {
            (Values::Scalar(builder), _)
                if builder.data_type().is_floating()
                    && written.trim().eq_ignore_ascii_case("nan") =>
            {
                return node.push(Token::JsonNumber("NaN"), pass);
            }
            (Values::Unknown(_), Some(true)) => return node.push(Token::CsvField(written), pass),
            (Values::Unknown(_), is_text) => {
                self.findings.needs_evidence = true;
                if !self.findings.with_null_words.contains(name) {
                    self.findings.with_null_words.push(name.clone());
                }
                if is_text.is_none() {
                    self.doubt(column, pass, || None);
                }
            }
            _ => {}
        }
        let is_untyped = matches!(node.values, Values::Unknown(_));
        if is_untyped || !written.trim().is_empty() && !node.is_declared() {
            pass.guess(&node.path, Guess::NullWord);
        }
        Ok(())
    }
}

impl Findings {
    /// Whether a column that had null words turned out to be one in which they are values: a text
    /// column, or a float column, where `NaN` is a value.
    pub fn holds_null_words_that_are_text(&self, schema: &SourceSchema) -> bool {
        self.with_null_words
            .iter()
            .filter_map(|name| shape::find(&schema.columns, name))
            .map(|column| column.data_type())
            .any(|data_type| data_type == DataType::Utf8 || data_type.is_floating())
    }

    /// Returns the earliest doubt, ignoring columns that have turned out to be text.
    pub fn into_doubt(self, schema: &SourceSchema) -> Option<Doubt> {
        let is_open = |doubt: &Doubt| {
            shape::find(&schema.columns, &doubt.column)
                .is_some_and(|column| column.data_type() != DataType::Utf8)
        };
        self.doubts.into_values().filter(is_open).min_by_key(|doubt| doubt.record)
    }
}
