//! Compiles a `.proto` file, and finds the message that a record is of.

use base64::Engine;
use prost_reflect::{FileDescriptor, MessageDescriptor};
use protox::file::{ChainFileResolver, File, FileResolver, GoogleFileResolver};

use super::wire::{Reader, unzigzag};

use super::built_in::BUILT_IN;

#[derive(Clone)]
pub struct ProtoSchema {
    file: FileDescriptor,
    /// The message that the config names.
    chosen: Option<MessageDescriptor>,
}

struct Texts<F>(F);

impl ProtoSchema {
    /// `read` gives the text of `name` and of its imports, or else their descriptors in base64.
    pub fn compile(
        name: &str,
        read: impl Fn(&str) -> Option<String> + 'static,
    ) -> Result<Self, String> {
        let mut resolver = ChainFileResolver::new();
        resolver.add(GoogleFileResolver::new());
        resolver.add(Texts(read));
        let mut compiler = protox::Compiler::with_file_resolver(resolver);
        // The debug form has the file, the line and the column.
        let compile = || compiler.open_file(name).map(drop).map_err(|error| format!("{error:?}"));
        alluvium_model::panics::contain_panic(compile)??;
        let file = compiler.descriptor_pool().get_file_by_name(name);
        Ok(Self { file: file.ok_or_else(|| format!("{name} was not compiled"))?, chosen: None })
    }

    /// Without a name, the file must have only one message.
    pub fn choose(self, name: Option<&str>) -> Result<Self, String> {
        let own: Vec<_> = self.file.messages().collect();
        let chosen = match (name, &own[..]) {
            (None, [only]) => Some(only.clone()),
            (None, _) => None,
            (Some(name), _) => [name.to_owned(), format!("{}.{name}", self.file.package_name())]
                .iter()
                .find_map(|name| self.file.parent_pool().get_message_by_name(name)),
        };
        let names = Vec::from_iter(own.iter().map(MessageDescriptor::full_name)).join(", ");
        match chosen {
            None => Err(format!("set `source.protobuf.message` to one of its messages: {names}")),
            chosen => Ok(Self { chosen, ..self }),
        }
    }

    /// The message at a path of indexes, by which Confluent's serializers name it.
    pub(crate) fn message(&self, indexes: &[u8]) -> Option<MessageDescriptor> {
        let mut reader = Reader(indexes);
        let mut path = std::iter::from_fn(|| reader.varint().ok()).skip(1);
        let first = self.file.messages().nth(path.next().map_or(0, unzigzag) as usize);
        let inner =
            |outer: MessageDescriptor, index| outer.child_messages().nth(unzigzag(index) as usize);
        self.chosen.clone().or_else(|| path.try_fold(first?, inner))
    }

    /// Splits the indexes off the start of `bytes`. They are a count, and that many numbers.
    pub(crate) fn split_indexes(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
        let mut reader = Reader(bytes);
        for _ in 0..u64::try_from(unzigzag(reader.varint().ok()?)).ok()? {
            reader.varint().ok()?;
        }
        Some(bytes.split_at(bytes.len() - reader.0.len()))
    }
}

impl<F: Fn(&str) -> Option<String>> FileResolver for Texts<F> {
    fn open_file(&self, name: &str) -> Result<File, protox::Error> {
        let built_in = || {
            let (_, text) = BUILT_IN.iter().find(|(known, _)| *known == name)?;
            Some(format!("syntax = 'proto3'; {text}"))
        };
        let text = (self.0)(name).or_else(built_in).ok_or(protox::Error::file_not_found(name))?;
        let described = base64::engine::general_purpose::STANDARD.decode(text.trim()).ok();
        let described =
            described.and_then(|bytes| File::decode_file_descriptor_proto(&bytes[..]).ok());
        let Some(file) = described else { return File::from_source(name, &text) };
        let mut renamed = file.file_descriptor_proto().clone();
        renamed.name = Some(name.into());
        Ok(File::from_file_descriptor_proto(renamed))
    }
}
