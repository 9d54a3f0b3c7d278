//! Against the emulators of S3, Glue, GCS and Azure. `make test-all` installs them and runs these.

pub mod bucket;
mod credentials;
mod faults;
mod glue;
mod sources;
