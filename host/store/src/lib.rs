//! Reads and writes bytes wherever they are kept: on the local disk, in S3, GCS or Azure, or at a
//! web address. It also holds the credentials, hides them in messages, and talks to the Glue
//! catalog. docs/guides/use-object-stores.md describes the settings.

mod aws;
mod blob;
mod clients;
pub mod disk;
mod download;
mod error;
mod escaped;
pub mod glue;
mod location;
pub mod msk;
mod onelake;
pub mod paths;
pub mod secrets;
mod settings;
mod stores;

pub use blob::{Blob, Faults};
pub use error::{StorageError, StoreError};
pub use escaped::for_kernel;
pub use location::{Located, folder_url, location, path_at};
pub use stores::Stores;
